//! Checks the options against each other and loads the files that they name.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use yolmt_core::{
    Capacity, MemberId,
    algorithm::{BUILT_IN_NAMES, built_in},
};

use super::{
    Options, ServeError,
    address::{Address, ListenAddresses, all_interfaces, is_host_name, is_loopback, parse_members},
    dialer::PeerDialer,
};
use crate::{
    access::{Acceptor, Connector, KeyPair, Policy, Source, algorithm_connector, member_name},
    api::Limits,
    engine::{AlgorithmSource, EngineConfig},
    remote::{self, RemoteAlgorithm},
};

const DEFAULT_PEER_ADDRESS: &str = "127.0.0.1:7801";

/// Room for the longest request or response, beside the share that is kept for small ones.
const MIN_BUFFERED_BYTES: usize = 8 << 20;

/// Options that are known to fit together.
pub struct Config {
    pub engine: EngineConfig,
    pub client_address: SocketAddr,
    pub peer_address: SocketAddr,
    pub metrics_address: SocketAddr,
    pub client_tls: Option<Acceptor>,
    pub peer_tls: Option<Acceptor>,
    pub dialer: PeerDialer,
    /// Whether some member is given by name, so that its address can change.
    pub has_host_names: bool,
    pub policy: Policy,
    pub limits: Limits,
}

/// Under a container's CPU limit, polling could use up the quota and get the member throttled.
fn default_busy_poll() -> Duration {
    if super::cores() < 2 { Duration::ZERO } else { Duration::from_millis(2) }
}

fn invalid(message: impl Into<String>) -> ServeError {
    ServeError::Options(message.into())
}

impl Config {
    pub fn new(options: &Options) -> Result<Self, ServeError> {
        let cluster = options.cluster.clone();
        if cluster.len() > 63 || !is_host_name(&cluster) {
            return Err(invalid(format!(
                "--cluster {cluster:?} must be 1 to 63 letters, digits, '-' and '_', or several \
                 such words joined by dots"
            )));
        }
        let members = members(options)?;
        let id = id(options, members.len())?;
        let client_tls = client_tls(options)?;
        let (peer_tls, connector) = peer_tls(options, id)?.unzip();

        let mut found = ListenAddresses::default();
        let client_address = listen_address("--listen", &options.listen, &mut found)?;
        if client_tls.is_none() && !options.insecure && !is_loopback(client_address) {
            return Err(invalid(format!(
                "--listen {client_address} is not loopback and would carry plain text; \
                 set --tls-cert and --tls-key, or --insecure"
            )));
        }
        let loopback_peers_only = peer_tls.is_none() && !options.insecure;
        let peer_address = peer_address(options, &members, id, loopback_peers_only, &mut found)?;
        let auth_file = options.auth_file.as_ref().map(|path| Source::new("--auth-file", path));
        Ok(Self {
            client_address,
            peer_address,
            metrics_address: listen_address(
                "--metrics-listen",
                &options.metrics_listen,
                &mut found,
            )?,
            client_tls,
            peer_tls,
            dialer: PeerDialer {
                cluster: cluster.clone(),
                tls: connector,
                loopback_only: loopback_peers_only,
            },
            has_host_names: members.iter().any(|member| matches!(member, Address::Name { .. })),
            policy: Policy::load(auth_file, options.client_ca.is_some())?,
            limits: limits(options)?,
            engine: EngineConfig {
                id,
                cluster,
                addresses: members.iter().map(Address::to_string).collect(),
                data_dir: options.data_dir.clone(),
                pacing: options.pacing,
                tick_interval: options.tick_interval,
                busy_poll: options.busy_poll.unwrap_or_else(default_busy_poll),
                suspect_after_ticks: options.suspect_after_ticks,
                capacity: Capacity {
                    open_instances: options.max_open_instances,
                    open_bytes: options.max_open_bytes,
                    waiters: options.max_waiters,
                    retired_prefixes: options.max_retired_prefixes,
                },
                quota_bytes: options.quota_bytes,
                algorithm: algorithm(options)?,
            },
        })
    }
}

fn members(options: &Options) -> Result<Vec<Address>, ServeError> {
    match &options.members {
        Some(list) => parse_members(list).map_err(|cause| invalid(format!("--members: {cause}"))),
        None => {
            let own = options.peer_listen.as_deref().unwrap_or(DEFAULT_PEER_ADDRESS);
            Ok(vec![own.parse().map_err(|cause| invalid(format!("--peer-listen: {cause}")))?])
        }
    }
}

fn id(options: &Options, member_count: usize) -> Result<MemberId, ServeError> {
    let (id, origin) = match (options.id, &options.id_from_hostname) {
        (Some(id), _) => (id, format!("--id {id}")),
        (None, Some(name)) => {
            let pod = name.trim().split('.').next().unwrap_or_default();
            let ordinal = pod.rsplit_once('-').and_then(|(_, digits)| digits.parse::<u16>().ok());
            let ordinal = ordinal.ok_or_else(|| {
                invalid(format!("--id-from-hostname {name:?} does not end in an ordinal, like -0"))
            })?;
            let id = u32::from(ordinal) + 1;
            (id, format!("--id-from-hostname {name:?} gives the id {id}, which"))
        }
        (None, None) if member_count == 1 => return Ok(MemberId(1)),
        (None, None) => return Err(invalid("--id is missing: say which of --members this is")),
    };
    match member_count {
        _ if MemberId(id).index() < member_count => Ok(MemberId(id)),
        1 => Err(invalid(format!("{origin} is not a member: --members has only member 1"))),
        _ => Err(invalid(format!("{origin} is not a member: --members has 1 to {member_count}"))),
    }
}

fn listen_address(
    option: &str,
    text: &str,
    found: &mut ListenAddresses,
) -> Result<SocketAddr, ServeError> {
    let address = text.parse().and_then(|address| found.resolve(&address));
    address.map_err(|cause| invalid(format!("{option}: {cause}")))
}

fn peer_address(
    options: &Options,
    members: &[Address],
    id: MemberId,
    loopback_only: bool,
    found: &mut ListenAddresses,
) -> Result<SocketAddr, ServeError> {
    let plain_text = |what: String| {
        invalid(format!(
            "{what} is not loopback and would carry plain text; \
             set --peer-cert, --peer-key and --peer-ca, or --insecure"
        ))
    };
    // Other members' names are judged each time that they are resolved.
    let remote = members.iter().find(|a| matches!(a, Address::Ip(ip) if !is_loopback(*ip)));
    if let Some(remote) = remote.filter(|_| loopback_only) {
        return Err(plain_text(format!("the peer address {remote}")));
    }
    let own = &members[id.index()];
    let address = match (&options.peer_listen, own) {
        (Some(text), _) => listen_address("--peer-listen", text, found)?,
        (None, Address::Ip(address)) => *address,
        (None, Address::Name { port, .. }) => match found.resolve(own) {
            Ok(address) if is_loopback(address) => address,
            // The name may not resolve until this member is up, or may move to a new address.
            _ if !loopback_only => all_interfaces(*port),
            Ok(_) => return Err(plain_text(format!("the peer address {own}"))),
            Err(cause) => {
                return Err(invalid(format!(
                    "this member's address {cause}; set --peer-listen, or let it listen on all \
                     interfaces with peer TLS or --insecure"
                )));
            }
        },
    };
    if loopback_only && !is_loopback(address) {
        return Err(plain_text(format!("--peer-listen {address}")));
    }
    Ok(address)
}

fn key_pair(
    (certificate_option, certificate): (&'static str, &Option<PathBuf>),
    (key_option, key): (&'static str, &Option<PathBuf>),
) -> Result<Option<KeyPair>, ServeError> {
    match (certificate, key) {
        (Some(certificate), Some(key)) => Ok(Some(KeyPair {
            certificate: Source::new(certificate_option, certificate),
            key: Source::new(key_option, key),
        })),
        (Some(_), None) => Err(invalid(format!("{certificate_option} needs {key_option}"))),
        (None, Some(_)) => Err(invalid(format!("{key_option} needs {certificate_option}"))),
        (None, None) => Ok(None),
    }
}

fn client_tls(options: &Options) -> Result<Option<Acceptor>, ServeError> {
    let own = key_pair(("--tls-cert", &options.tls_cert), ("--tls-key", &options.tls_key))?;
    match (own, options.client_ca.as_ref().map(|path| Source::new("--client-ca", path))) {
        (Some(own), ca) => Ok(Some(Acceptor::for_clients(own, ca)?)),
        (None, Some(_)) => Err(invalid("--client-ca needs --tls-cert and --tls-key")),
        (None, None) => Ok(None),
    }
}

fn peer_tls(options: &Options, id: MemberId) -> Result<Option<(Acceptor, Connector)>, ServeError> {
    let own = key_pair(("--peer-cert", &options.peer_cert), ("--peer-key", &options.peer_key))?;
    match (own, options.peer_ca.as_ref().map(|path| Source::new("--peer-ca", path))) {
        (Some(own), Some(ca)) => {
            let name = member_name(id, &options.cluster);
            let acceptor = Acceptor::for_peers(own.clone(), ca.clone(), name.clone())?;
            Ok(Some((acceptor, Connector::load(ca, Some(own), Some(name))?)))
        }
        (Some(_), None) => Err(invalid("--peer-cert needs --peer-ca")),
        (None, Some(_)) => Err(invalid("--peer-ca needs --peer-cert and --peer-key")),
        (None, None) => Ok(None),
    }
}

fn algorithm(options: &Options) -> Result<AlgorithmSource, ServeError> {
    let bad_endpoint = |cause: String| invalid(format!("--algorithm-endpoint: {cause}"));
    let address = options.algorithm_endpoint.as_deref().map(str::parse::<remote::Address>);
    let address = address.transpose().map_err(|error| bad_endpoint(error.to_string()))?;
    let own = key_pair(
        ("--algorithm-cert", &options.algorithm_cert),
        ("--algorithm-key", &options.algorithm_key),
    )?;
    let tls = match (matches!(address, Some(remote::Address::Https(_))), &options.algorithm_ca) {
        (true, Some(ca)) => {
            let own = own.as_ref().map(|own| (&*own.certificate.path, &*own.key.path));
            Some(algorithm_connector(ca, own)?)
        }
        (true, None) => return Err(invalid("an https:// algorithm needs --algorithm-ca")),
        (false, None) if own.is_none() => None,
        (false, _) => {
            return Err(invalid(
                "--algorithm-ca and --algorithm-cert need an https:// --algorithm-endpoint",
            ));
        }
    };
    let Some(address) = address else {
        let name = options.algorithm.as_deref().unwrap_or(BUILT_IN_NAMES[0]);
        let unknown = || invalid(format!("--algorithm {name:?} is not built in"));
        return built_in(name).map(AlgorithmSource::BuiltIn).ok_or_else(unknown);
    };
    let remote = RemoteAlgorithm::new(address, options.algorithm_timeout, tls);
    remote.map(AlgorithmSource::Remote).map_err(|error| bad_endpoint(error.to_string()))
}

fn limits(options: &Options) -> Result<Limits, ServeError> {
    if options.max_buffered_bytes < MIN_BUFFERED_BYTES {
        return Err(invalid("--max-buffered-bytes must be at least 8MiB, to fit the longest call"));
    }
    Ok(Limits {
        connections: options.max_connections,
        streams: options.max_streams,
        calls: options.max_calls,
        watches: options.max_watches,
        buffered_bytes: options.max_buffered_bytes,
    })
}
