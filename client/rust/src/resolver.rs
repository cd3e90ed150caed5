//! Resolves host names so that a slow or absent name service delays connections as little as it can.
//!
//! The system's resolver waits 5 s for each dead nameserver and cannot be cancelled. So a look-up
//! runs on a thread of its own, outlives whoever asked for it, and leaves its answer for the next.

use std::{
    collections::BTreeMap,
    io,
    net::{SocketAddr, ToSocketAddrs},
    sync::{Mutex, PoisonError},
    thread,
    time::{Duration, Instant},
};

use tokio::{sync::watch, time::timeout};

/// How long a look-up may run before the previous answer is used. A healthy name service answers
/// sooner, so an address that has been given to another host is not tried.
const PATIENCE: Duration = Duration::from_millis(250);

/// The longest wait without a previous answer: two tries of three dead nameservers, and a little.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(35);

const MAX_NAMES: usize = 1024;
const MAX_ADDRESSES_PER_FAMILY: usize = 16;

static NAMES: Mutex<BTreeMap<String, watch::Sender<Name>>> = Mutex::new(BTreeMap::new());

#[derive(Default)]
struct Name {
    /// When the look-up that is in flight began.
    pending_since: Option<Instant>,
    /// The last addresses that were found, and when.
    answer: Option<(Vec<SocketAddr>, Instant)>,
    /// Why the last look-up failed, if it did.
    failure: Option<String>,
}

/// The addresses of `HOST:PORT`, of which there is at least one, in the system's order.
///
/// Every call starts a look-up, unless one is in flight for the host. If that is slow or fails,
/// the previous answer is returned, provided that it is younger than `max_age`.
pub async fn resolve(address: &str, max_age: Duration) -> io::Result<Vec<SocketAddr>> {
    if let Ok(address) = address.parse() {
        return Ok(vec![address]);
    }
    let parts = address.rsplit_once(':').and_then(|(host, port)| Some((host, port.parse().ok()?)));
    let (host, port) =
        parts.ok_or_else(|| io::Error::other(format!("{address:?} is not HOST:PORT")))?;

    let asked = Instant::now();
    let usable = |name: &Name| {
        let (addresses, found) = name.answer.as_ref()?;
        (asked.saturating_duration_since(*found) <= max_age).then(|| addresses.clone())
    };
    let mut name = look_up(host)?;
    let wait = {
        let name = name.borrow();
        let pending_for = name.pending_since.map_or(Duration::ZERO, |since| since.elapsed());
        if usable(&name).is_some() { PATIENCE.saturating_sub(pending_for) } else { LOOKUP_TIMEOUT }
    };
    // Any change is the end of that look-up, even if another caller has since begun the next.
    let finished = timeout(wait, name.changed()).await.is_ok();

    let name = name.borrow();
    let Some(mut addresses) = usable(&name) else {
        return Err(io::Error::other(match &name.failure {
            Some(failure) if finished => failure.clone(),
            _ => format!("the name service did not answer within {LOOKUP_TIMEOUT:?}"),
        }));
    };
    addresses.iter_mut().for_each(|address| address.set_port(port));
    Ok(addresses)
}

/// Sees to it that a look-up of `host` is in flight. The receiver is told of its end.
fn look_up(host: &str) -> io::Result<watch::Receiver<Name>> {
    let mut names = NAMES.lock().unwrap_or_else(PoisonError::into_inner);
    if names.len() >= MAX_NAMES && !names.contains_key(host) {
        names.retain(|_, name| name.borrow().pending_since.is_some());
        if names.len() >= MAX_NAMES {
            return Err(io::Error::other(format!("{MAX_NAMES} names are already being resolved")));
        }
    }
    let name = names.entry(host.to_owned()).or_insert_with(|| watch::Sender::new(Name::default()));
    let receiver = name.subscribe();
    let mut started = Ok(());
    name.send_if_modified(|state| {
        if state.pending_since.is_none() {
            let (host, name) = (host.to_owned(), name.clone());
            let thread = thread::Builder::new().name("yolmt-resolve".into());
            started = thread.spawn(move || ask_system(&host, &name)).map(drop);
            state.pending_since = started.is_ok().then(Instant::now);
        }
        false
    });
    started.map(|()| receiver)
}

fn ask_system(host: &str, name: &watch::Sender<Name>) {
    let found = (host, 0).to_socket_addrs().map(|all| {
        let mut counts = [0; 2];
        let within_limit = |address: &SocketAddr| {
            let count = &mut counts[usize::from(address.is_ipv6())];
            *count += 1;
            *count <= MAX_ADDRESSES_PER_FAMILY
        };
        all.filter(within_limit).collect::<Vec<_>>()
    });
    name.send_modify(|name| {
        name.pending_since = None;
        name.failure = match found {
            Ok(addresses) if addresses.is_empty() => Some("the name has no address".into()),
            Ok(addresses) => {
                name.answer = Some((addresses, Instant::now()));
                None
            }
            Err(error) => Some(error.to_string()),
        };
    });
}
