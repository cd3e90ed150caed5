//! TLS for clients, peers and a remote algorithm; roles; and reloading all of it.

use std::fs;
use std::net::SocketAddr;
use std::sync::Arc;

use tokio::io::copy_bidirectional;
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use tokio_rustls::rustls::{RootCertStore, ServerConfig, server::WebPkiClientVerifier};
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};
use tonic::{Code, Request, Status};
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use yolmt_proto::peer::peer_service_client::PeerServiceClient;
use yolmt_proto::peer::{Hello, LinkRequest, link_request::Kind};
use yolmt_proto::v1::*;
use yolmt_tests::{Authority, Cli, Cluster, Issued, Member, Stub, eventually, in_time, proposal};

const SERVER: &str = "yolmt.test";

fn member_name(id: u32) -> String {
    format!("member-{id}.yolmt.yolmt.internal")
}

fn tls_channel(address: &str, name: &str, ca: &Authority, own: Option<&Issued>) -> Channel {
    let mut tls =
        ClientTlsConfig::new().domain_name(name).ca_certificate(Certificate::from_pem(&ca.pem));
    if let Some(own) = own {
        tls = tls.identity(Identity::from_pem(&own.certificate, &own.key));
    }
    let endpoint = Endpoint::from_shared(format!("https://{address}")).unwrap();
    endpoint.tls_config(tls).unwrap().connect_lazy()
}

fn tls_stub(member: &Member, ca: &Authority, own: Option<&Issued>) -> Stub {
    Stub::new(tls_channel(&member.client_address(), SERVER, ca, own))
}

fn with_token<T>(message: T, token: Option<&str>) -> Request<T> {
    let mut request = Request::new(message);
    if let Some(token) = token {
        request.metadata_mut().insert("authorization", format!("Bearer {token}").parse().unwrap());
    }
    request
}

fn code<T>(result: Result<T, Status>) -> Code {
    result.map_or_else(|status| status.code(), |_| Code::Ok)
}

/// Writes the file of a member's flag, or writes it anew.
fn put(member: &Member, flag: &str, contents: impl AsRef<[u8]>) {
    let path = member.data_dir().with_extension(flag.trim_start_matches('-'));
    fs::write(&path, contents).unwrap();
    member.set_flag(flag, &path);
}

fn put_pair(member: &Member, stem: &str, issued: &Issued) {
    put(member, &format!("--{stem}-cert"), &issued.certificate);
    put(member, &format!("--{stem}-key"), &issued.key);
}

fn use_peer_tls(member: &Member, ca: &Authority) {
    put_pair(member, "peer", &ca.issue(&member_name(member.id())));
    put(member, "--peer-ca", &ca.pem);
}

fn as_from_windows(text: &str) -> String {
    format!("\u{feff}{}\r\n", text.replace('\n', "\r\n\r\n"))
}

/// The codes of a read, a proposal and a retirement. All RPCs of one role must agree.
async fn rights(mut stub: Stub, token: Option<&str>) -> [Code; 3] {
    let instance = || "known".to_owned();
    let reads = [
        code(stub.get_status(with_token(GetStatusRequest {}, token)).await),
        code(
            stub.get_decision(with_token(GetDecisionRequest { instance: instance() }, token)).await,
        ),
        code(
            stub.await_decision(with_token(AwaitDecisionRequest { instance: instance() }, token))
                .await,
        ),
        code(stub.watch_decisions(with_token(WatchDecisionsRequest::default(), token)).await),
        code(stub.list_decisions(with_token(ListDecisionsRequest::default(), token)).await),
        code(stub.list_retirements(with_token(ListRetirementsRequest::default(), token)).await),
    ];
    assert_eq!(reads, [reads[0]; 6]);
    let propose = code(stub.propose(with_token(proposal("known", "v"), token)).await);
    let batch = ProposeBatchRequest { proposals: vec![proposal("known", "v")] };
    assert_eq!(code(stub.propose_batch(with_token(batch, token)).await), propose);
    let retire = RetirePrefixRequest { prefix: "old/".into() };
    [reads[0], propose, code(stub.retire_prefix(with_token(retire, token)).await)]
}

const ADMIN: [Code; 3] = [Code::Ok; 3];
const PROPOSER: [Code; 3] = [Code::Ok, Code::Ok, Code::PermissionDenied];
const READER: [Code; 3] = [Code::Ok, Code::PermissionDenied, Code::PermissionDenied];
const STRANGER: [Code; 3] = [Code::Unauthenticated; 3];

#[tokio::test]
async fn tokens_and_certificates_get_their_roles_and_no_secret_is_logged() {
    let (ca, other_ca) = (Authority::new("ours"), Authority::new("theirs"));
    let server = ca.issue(SERVER);
    let cluster = Cluster::builder(1).flag("--log-level", "trace").build();
    let member = cluster.member(1);
    put(member, "--tls-cert", as_from_windows(&server.certificate));
    put(member, "--tls-key", as_from_windows(&server.key));
    put(member, "--client-ca", as_from_windows(&ca.pem));
    let roles = "token read s3cret-r\ntoken propose s3cret-p\ntoken admin s3cret-a\n\
        # certificates\ncertificate read Viewer.test\ncertificate propose spiffe://test/worker\n";
    put(member, "--auth-file", as_from_windows(roles));
    cluster.start_all().await;
    let stub = |own| tls_stub(member, &ca, own);
    stub(None).propose(with_token(proposal("known", "v"), Some("s3cret-p"))).await.unwrap();

    let [viewer, worker, unlisted] =
        ["viewer.test", "spiffe://test/worker", "x.test"].map(|name| ca.issue(name));
    for (own, token, expected) in [
        (None, Some("s3cret-r"), READER),
        (None, Some("s3cret-p"), PROPOSER),
        (None, Some("s3cret-a"), ADMIN),
        (None, Some("s3cret-wrong"), STRANGER),
        (None, Some("viewer.test"), STRANGER),
        (None, None, STRANGER),
        (Some(&viewer), None, READER),
        (Some(&worker), None, PROPOSER),
        (Some(&unlisted), None, [Code::PermissionDenied; 3]),
        (Some(&viewer), Some("s3cret-a"), ADMIN),
        (Some(&worker), Some("s3cret-wrong"), STRANGER),
    ] {
        assert_eq!(rights(stub(own), token).await, expected, "{token:?}");
    }
    let (forged, expired) = (other_ca.issue("viewer.test"), ca.issue_expired("viewer.test"));
    for mut refused in [stub(Some(&forged)), stub(Some(&expired)), member.stub()] {
        refused.get_status(GetStatusRequest {}).await.unwrap_err();
    }
    let anonymous = tls_channel(&member.client_address(), SERVER, &ca, None);
    HealthClient::new(anonymous).check(HealthCheckRequest::default()).await.unwrap();

    member.wait_log("TLS handshake failed").await;
    let log = member.log();
    assert!(!log.contains("s3cret") && !log.contains(server.key.lines().nth(1).unwrap()), "{log}");
}

#[tokio::test]
async fn without_an_auth_file_every_client_that_gets_in_has_every_role() {
    let ca = Authority::new("ours");
    let cluster = Cluster::start(1).await;
    let member = cluster.member(1);
    member.propose("known", "v").await;
    assert_eq!(rights(member.stub(), None).await, ADMIN);
    assert_eq!(rights(member.stub(), Some("anything")).await, ADMIN);

    put_pair(member, "tls", &ca.issue(SERVER));
    put(member, "--client-ca", &ca.pem);
    member.restart();
    member.wait_ready().await;
    assert_eq!(rights(tls_stub(member, &ca, Some(&ca.issue("anyone.test"))), None).await, ADMIN);
    assert_eq!(rights(tls_stub(member, &ca, None), Some("anything")).await, STRANGER);
}

#[tokio::test]
async fn tokens_reload_a_revoked_watch_ends_and_a_broken_file_changes_nothing() {
    let cluster = Cluster::builder(1).build();
    let member = cluster.member(1);
    put(member, "--auth-file", "token admin s3cret-old");
    cluster.start_all().await;
    let mut stub = member.stub();
    let watch = with_token(WatchDecisionsRequest::default(), Some("s3cret-old"));
    let mut watch = stub.watch_decisions(watch).await.unwrap().into_inner();
    assert!(watch.message().await.unwrap().unwrap().caught_up);
    let mut ask =
        async |token| code(stub.get_status(with_token(GetStatusRequest {}, Some(token))).await);

    put(member, "--auth-file", "token admin s3cret-new\ns3cret-misplaced");
    assert!(member.wait_log("cannot reload").await.contains("line 2"));
    assert_eq!(
        [ask("s3cret-old").await, ask("s3cret-new").await],
        [Code::Ok, Code::Unauthenticated]
    );

    put(member, "--auth-file", "token admin s3cret-new");
    assert_eq!(code(in_time("the watch's end", watch.message()).await), Code::Unauthenticated);
    assert_eq!(
        [ask("s3cret-old").await, ask("s3cret-new").await],
        [Code::Unauthenticated, Code::Ok]
    );
    assert!(!member.log().contains("s3cret"));
}

#[tokio::test]
async fn the_client_ports_certificate_and_authorities_reload() {
    let (old, new) = (Authority::new("old"), Authority::new("new"));
    let cluster = Cluster::builder(1).build();
    let member = cluster.member(1);
    put_pair(member, "tls", &old.issue(SERVER));
    put(member, "--client-ca", &old.pem);
    cluster.start_all().await;
    let (old_client, new_client) = (old.issue("client.test"), new.issue("client.test"));
    let ask = async |ca, own| tls_stub(member, ca, Some(own)).get_status(GetStatusRequest {}).await;
    let watch = tls_stub(member, &old, Some(&old_client))
        .watch_decisions(WatchDecisionsRequest::default())
        .await;
    let mut watch = watch.unwrap().into_inner();
    watch.message().await.unwrap();

    let renewed = new.issue(SERVER);
    put(member, "--tls-cert", &renewed.certificate);
    assert!(member.wait_log("cannot reload").await.contains("key does not belong"));
    ask(&old, &old_client).await.unwrap();

    put(member, "--tls-key", &renewed.key);
    put(member, "--client-ca", format!("{}{}", old.pem, new.pem));
    eventually("the new certificate", async || ask(&new, &new_client).await).await;
    tls_stub(member, &new, Some(&old_client)).propose(proposal("a", "b")).await.unwrap();
    assert_eq!(watch.message().await.unwrap().unwrap().decisions.len(), 1);

    put(member, "--client-ca", &new.pem);
    in_time("the old client to be cut off", watch.message()).await.unwrap_err();
    ask(&new, &old_client).await.unwrap_err();
    ask(&new, &new_client).await.unwrap();
}

#[tokio::test]
async fn peers_decide_over_mutual_tls_and_move_to_a_new_authority_without_a_restart() {
    let (old, new) = (Authority::new("old"), Authority::new("new"));
    let cluster = Cluster::builder(3).each(|member| use_peer_tls(member, &old)).start().await;
    assert_eq!(cluster.member(1).propose("before", "v").await, "v");

    cluster.members().iter().for_each(|member| use_peer_tls(member, &new));
    for member in cluster.members() {
        member.wait_log("no longer trusted").await;
    }
    assert_eq!(cluster.member(2).propose("after", "v").await, "v");
    for member in cluster.members() {
        assert_eq!(member.await_decision("after").await, "v");
    }
}

#[tokio::test]
async fn a_peer_certificate_is_good_only_for_the_member_that_it_names() {
    let ca = Authority::new("ours");
    let cluster = Cluster::builder(3).each(|member| use_peer_tls(member, &ca)).build();
    let member = cluster.member(1);
    member.start();
    member.wait_alive().await;
    let status = member.status().await;
    let speak_as_member_2 = async |own: Option<Issued>| {
        let hello = Hello {
            protocol_version: 1,
            cluster: status.cluster.clone(),
            member_count: 3,
            from: 2,
            to: 1,
            algorithm: status.algorithm.clone(),
            algorithm_version: status.algorithm_version,
            identity: vec![2; 16].into(),
            joined: false,
            ..Hello::default()
        };
        let channel = tls_channel(&member.peer_address(), &member_name(1), &ca, own.as_ref());
        let first = LinkRequest { kind: Some(Kind::Hello(hello)), ..LinkRequest::default() };
        let requests = tokio_stream::iter([first]);
        PeerServiceClient::new(channel).link(requests).await?.into_inner().message().await
    };

    for name in
        [&member_name(3), "client.test", "*.yolmt.yolmt.internal", "member-2.other.yolmt.internal"]
    {
        let refusal = speak_as_member_2(Some(ca.issue(name))).await.unwrap_err();
        assert!(refusal.message().contains(&format!("not {}", member_name(2))), "{refusal}");
    }
    speak_as_member_2(None).await.unwrap_err();
    speak_as_member_2(Some(ca.issue_expired(&member_name(2)))).await.unwrap_err();
    speak_as_member_2(Some(Authority::new("theirs").issue(&member_name(2)))).await.unwrap_err();
    assert!(speak_as_member_2(Some(ca.issue(&member_name(2)))).await.unwrap().is_some());

    let ask_as_member_2 = async |name: String| {
        let own = ca.issue(&name);
        let channel = tls_channel(&member.peer_address(), &member_name(1), &ca, Some(&own));
        let request = yolmt_proto::peer::GetAvailabilityRequest { from: 2 };
        PeerServiceClient::new(channel).get_availability(request).await
    };
    assert_eq!(ask_as_member_2(member_name(3)).await.unwrap_err().code(), Code::PermissionDenied);
    ask_as_member_2(member_name(2)).await.unwrap();

    // The other direction: member 3, with its own good certificate, at member 2's address.
    cluster.member(3).set_flag("--peer-listen", cluster.member(2).peer_address());
    cluster.member(3).start();
    eventually("member 1 to refuse the certificate", async || {
        let problem = member.status().await.members.remove(1).problem;
        if problem.contains(&member_name(2)) { Ok(()) } else { Err(problem) }
    })
    .await;
}

#[tokio::test]
async fn an_unusable_file_gets_one_line_that_names_it_and_quotes_none_of_it() {
    let ca = Authority::new("ours");
    let (own, other) = (ca.issue(&member_name(1)), ca.issue(&member_name(2)));
    let secret = own.key.lines().nth(1).unwrap();
    for (files, words) in [
        (vec![("--peer-cert", &*other.certificate), ("--peer-key", &other.key)], "not member-1."),
        (vec![("--peer-key", &other.key)], "does not belong"),
        (vec![("--peer-key", &own.key[..120])], "no whole PEM key"),
        (vec![("--peer-key", &own.key.replace("PRIVATE", "ENCRYPTED PRIVATE"))], "encrypted"),
        (vec![("--peer-cert", &own.key)], "no PEM certificate"),
        (vec![("--peer-ca", &ca.pem[..200])], "cut short"),
        (vec![("--peer-ca", "\r\n")], "empty"),
        (vec![("--auth-file", &own.key)], "line 1"),
    ] {
        let cluster = Cluster::builder(1).build();
        let member = cluster.member(1);
        put_pair(member, "peer", &own);
        put(member, "--peer-ca", &ca.pem);
        for (flag, contents) in &files {
            put(member, flag, contents);
        }
        member.start();
        assert_eq!(member.wait_exit().await.code(), Some(1));
        let log = member.log();
        assert!(
            log.lines().count() == 1 && log.contains(files[0].0) && log.contains(words),
            "{log}"
        );
        assert!(!log.contains(&secret[40..]), "{log}");
    }
}

/// Adds mutual TLS to the plain server at `behind`, as a user's proxy would.
async fn tls_proxy(listener: TcpListener, behind: SocketAddr, own: Issued, ca_pem: String) {
    let certificate = |pem: &str| CertificateDer::from_pem_slice(pem.as_bytes()).unwrap();
    let mut roots = RootCertStore::empty();
    roots.add(certificate(&ca_pem)).unwrap();
    let key = PrivateKeyDer::from_pem_slice(own.key.as_bytes()).unwrap();
    #[allow(deprecated, reason = "the member uses ring too")]
    let provider = Arc::new(tokio_rustls::rustls::crypto::ring::default_provider());
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_client_cert_verifier(verifier.build().unwrap())
        .with_single_cert(vec![certificate(&own.certificate)], key)
        .unwrap();
    config.alpn_protocols = vec![b"h2".into()];
    let acceptor = TlsAcceptor::from(Arc::new(config));
    loop {
        let handshake = acceptor.accept(listener.accept().await.unwrap().0);
        tokio::spawn(async move {
            copy_bidirectional(&mut handshake.await?, &mut TcpStream::connect(behind).await?).await
        });
    }
}

#[tokio::test]
async fn a_remote_algorithm_is_reached_over_mutual_tls_once_it_is_trusted() {
    let ca = Authority::new("ours");
    let cluster = Cluster::builder(1).build();
    let (front, behind) = (cluster.host().address(), cluster.host().address());
    let _algorithm =
        Cli::new(["algorithm", "serve", "indulgent", "--listen", &behind.to_string()]).spawn();
    let listener = TcpListener::bind(front).await.unwrap();
    tokio::spawn(tls_proxy(listener, behind, ca.issue(&front.ip().to_string()), ca.pem.clone()));

    let member = cluster.member(1);
    member.set_flag("--algorithm-endpoint", format!("https://{front}"));
    put(member, "--algorithm-ca", Authority::new("theirs").pem);
    put_pair(member, "algorithm", &ca.issue("member.test"));
    member.start();
    member.wait_log("UnknownIssuer").await;
    assert!(!member.is_ready().await);

    put(member, "--algorithm-ca", &ca.pem);
    assert_eq!(member.propose("a", "b").await, "b");
}
