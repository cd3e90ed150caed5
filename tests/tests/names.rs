//! A name service that is slow or down, for peers, remote algorithms and the command line.

use std::time::Duration;

use nix::sys::signal::Signal;
use yolmt_proto::v1::ListDecisionsRequest;
use yolmt_tests::{Cli, Cluster, Host, Member, NameService, Process, assert_mentions, eventually};

/// What the system's resolver loses on a dead nameserver before it asks the next, and a little.
const DEAD_NAMESERVER: Duration = Duration::from_millis(5200);
/// Longer than any test waits.
const FOR_EVER: Duration = Duration::from_secs(3600);

fn with_host(address: &str, host: &str) -> String {
    format!("{host}:{}", address.rsplit_once(':').unwrap().1)
}

/// Members that know each other by name, not yet started.
fn named_cluster(names: &NameService) -> Cluster {
    let cluster = Cluster::builder(3).build();
    names.name_members(&cluster);
    cluster
}

/// Restarts member 3, which only the others' links to it can make ready.
async fn restart_third(cluster: &Cluster) {
    let wait_links = async |wanted: f64| {
        for id in [1, 2] {
            let link = "yolmt_peer_connected{peer=\"3\"}";
            cluster.member(id).wait_metric(link, |up| up == wanted).await;
        }
    };
    cluster.member(3).kill();
    wait_links(0.0).await;
    cluster.member(3).set_flag("--members", cluster.member_list(Member::peer_address));
    cluster.member(3).start();
    wait_links(1.0).await;
    cluster.wait_ready().await;
}

#[tokio::test]
async fn members_link_although_the_first_nameserver_is_dead() {
    let names = NameService::start();
    names.set_delay(DEAD_NAMESERVER);
    let cluster = named_cluster(&names);
    cluster.start_all().await;
    assert_eq!(cluster.member(1).propose("a", "1").await, "1");
    restart_third(&cluster).await;
    assert_eq!(cluster.member(3).propose("b", "2").await, "2");
    assert_eq!(names.most_in_flight(), 1);
}

#[tokio::test]
async fn a_restarted_member_lists_nothing_while_it_looks_its_peers_up() {
    let names = NameService::start();
    let cluster = named_cluster(&names);
    cluster.start_all().await;
    let third = cluster.member(3);
    third.kill();
    let missed = cluster.member(1).decide_many("missed/", 20).await;
    names.set_delay(DEAD_NAMESERVER);
    third.start();
    let list = async || third.stub().list_decisions(ListDecisionsRequest::default()).await.ok();
    let first_listing = eventually("a listing", list).await.into_inner();
    assert_eq!(first_listing.decisions.len(), missed.len());
}

#[tokio::test]
async fn members_reconnect_while_lookups_hang_or_fail() {
    let names = NameService::start();
    let cluster = named_cluster(&names);
    cluster.start_all().await;

    names.set_delay(FOR_EVER);
    restart_third(&cluster).await;
    restart_third(&cluster).await;
    assert_eq!(cluster.member(3).propose("hanging", "1").await, "1");
    assert_eq!(names.most_in_flight(), 1);

    names.withdraw(&NameService::name_of(cluster.member(3)));
    names.set_delay(Duration::ZERO);
    restart_third(&cluster).await;
    assert_eq!(cluster.member(3).propose("failing", "2").await, "2");

    names.set_delay(FOR_EVER);
    restart_third(&cluster).await;
    assert_eq!(cluster.member(1).terminate().await.code(), Some(0));
}

#[tokio::test]
async fn a_member_that_moves_is_found_through_a_slow_name_service() {
    let (names, new_host) = (NameService::start(), Host::reserve());
    let cluster = named_cluster(&names);
    cluster.start_all().await;

    names.set_delay(DEAD_NAMESERVER);
    let third = cluster.member(3);
    names.move_member(third, &new_host);
    restart_third(&cluster).await;
    assert_eq!(third.propose("a", "1").await, "1");
}

async fn serve_algorithm(address: &str) -> Process {
    let server = Cli::new(["algorithm", "serve", "indulgent", "--listen", address]).spawn();
    eventually("the algorithm to listen", async || server.stderr().contains("serving")).await;
    server
}

#[tokio::test]
async fn a_remote_algorithm_is_reached_through_a_slow_or_hanging_name_service() {
    let names = NameService::start();
    let cluster = Cluster::builder(1).each(|member| names.serve(member)).build();
    let (member, address) = (cluster.member(1), cluster.host().address().to_string());
    let url = format!("http://{}", with_host(&address, "algorithm.test"));
    member.set_flag("--algorithm-endpoint", url);
    names.publish("algorithm.test", cluster.host().ip());
    names.set_delay(DEAD_NAMESERVER);
    let server = serve_algorithm(&address).await;
    cluster.start_all().await;
    assert_eq!(member.propose("a", "1").await, "1");

    names.set_delay(FOR_EVER);
    drop(server);
    member.wait_metric("yolmt_algorithm_up", |up| up == 0.0).await;
    let _server = serve_algorithm(&address).await;
    assert_eq!(member.propose("b", "2").await, "2");
    assert_eq!(names.most_in_flight(), 1);
}

async fn run_by_name(names: &NameService, member: &Member, args: &[&str]) -> yolmt_tests::Output {
    let endpoint = with_host(&member.client_address(), "cluster.test");
    let cli = Cli::new(args).arg("--endpoints").arg(endpoint);
    names.environment().iter().fold(cli, |cli, (name, value)| cli.env(name, value)).run().await
}

#[tokio::test]
async fn commands_work_although_the_first_nameserver_is_dead() {
    let names = NameService::start();
    let cluster = Cluster::start(1).await;
    let member = cluster.member(1);
    let unknown = run_by_name(&names, member, &["status"]).await.expect_code(1);
    assert_mentions(&unknown.stderr, &["cluster.test", "name resolution"]);

    names.publish("cluster.test", cluster.host().ip());
    names.set_delay(DEAD_NAMESERVER);
    let (proposed, status) = tokio::join!(
        run_by_name(&names, member, &["propose", "a", "1"]),
        run_by_name(&names, member, &["status"]),
    );
    assert_eq!(proposed.expect_code(0).stdout, "1");
    assert_mentions(&status.expect_code(0).stdout, &["voting"]);

    names.set_delay(FOR_EVER);
    run_by_name(&names, member, &["get", "a", "--timeout", "500ms"]).await.expect_code(4);
}

#[tokio::test]
async fn a_member_looks_its_own_name_up_once_and_survives_sighup_meanwhile() {
    let names = NameService::start();
    let cluster = Cluster::builder(1).each(|member| names.serve(member)).build();
    let member = cluster.member(1);
    member.set_flag("--members", format!("1={}", with_host(&member.peer_address(), "own.test")));
    member.remove_flag("--peer-listen");
    let address = member.client_address();
    member.set_flag("--listen", with_host(&address, "own.test"));
    names.publish("own.test", cluster.host().ip());
    names.set_delay(FOR_EVER);
    member.start();
    member.set_flag("--listen", address);

    eventually("the look-up to begin", async || names.lookups("own.test") > 0).await;
    member.process().signal(Signal::SIGHUP);
    names.set_delay(Duration::ZERO);
    assert_eq!(member.propose("a", "1").await, "1");
    member.wait_log("nothing to reload").await;
    assert_eq!(names.lookups("own.test"), 1);
}
