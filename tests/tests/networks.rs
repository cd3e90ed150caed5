//! Bad networks and clocks. In each test, clients race on all members and are checked.

use std::process::Command;
use std::time::Duration;

use futures_util::future::join_all;
use yolmt_tests::{
    Cluster, Host, Member, Network, Process, Shim, Workload, assert_mentions, assert_no_answer,
    eventually, eventually_within, proposal, soak,
};

/// Each of these members decides enough names that every member coordinates some of them.
async fn all_names_are_decided(cluster: &Cluster, members: &[u32], prefix: &str) {
    let decide =
        async |id: &u32| cluster.member(*id).decide_many(&format!("{prefix}/{id}/"), 20).await;
    join_all(members.iter().map(decide)).await;
}

async fn wait_suspected(by: &Member, peer: u32) {
    let series = format!("yolmt_peer_suspected{{peer=\"{peer}\"}}");
    by.wait_metric(&series, |suspected| suspected == 1.0).await;
}

async fn only_the_majority_decides(algorithm: &str, pacing: &str) {
    let cluster = Cluster::builder(5).algorithm(algorithm).pacing(pacing).build();
    let network = Network::start(&cluster).await;
    let workload = Workload::start(&cluster);
    for (minority, majority) in [([1, 2], [3, 4, 5]), ([3, 5], [1, 2, 4])] {
        workload.progress(&[1, 2, 3, 4, 5]).await;
        network.partition(&minority, &majority);
        let checkpoint = workload.checkpoint();
        workload.progress(&majority).await;
        for id in minority {
            cluster.member(id).wait_metric("yolmt_ready", |ready| ready == 0.0).await;
            assert_eq!(
                workload.answers_since(&checkpoint, id),
                0,
                "member {id} is in the minority"
            );
        }
        network.heal();
    }
    workload.finish().await;
}

#[tokio::test]
async fn partitions_with_indulgent() {
    only_the_majority_decides("indulgent", "eager").await;
}

#[tokio::test]
async fn partitions_with_chandra_toueg() {
    only_the_majority_decides("chandra-toueg", "eager").await;
}

#[tokio::test]
async fn partitions_in_lockstep() {
    only_the_majority_decides("indulgent", "lockstep").await;
}

#[tokio::test]
async fn one_way_cuts() {
    let cluster = Cluster::builder(3).build();
    let network = Network::start(&cluster).await;
    let workload = Workload::start(&cluster);
    // Member 1 is mute, then deaf, then unheard by member 2 alone.
    let cases: [(&[_], &[_]); 3] =
        [(&[(1, 2), (1, 3)], &[2, 3]), (&[(2, 1), (3, 1)], &[2, 3]), (&[(1, 2)], &[1, 2, 3])];
    for (case, (cuts, served)) in cases.into_iter().enumerate() {
        // A firewall lets through replies on connections that the other side opened.
        for (kind, cut) in [Network::cut_one_way, Network::firewall].into_iter().enumerate() {
            workload.progress(&[1, 2, 3]).await;
            cuts.iter().for_each(|&(from, to)| cut(&network, from, to));
            all_names_are_decided(&cluster, served, &format!("cut/{case}/{kind}")).await;
            workload.progress(served).await;
            network.heal();
        }
    }
    workload.finish().await;
}

async fn all_are_served_without_link_1_3(algorithm: &str) {
    let cluster = Cluster::builder(3).algorithm(algorithm).build();
    let network = Network::start(&cluster).await;
    let workload = Workload::start(&cluster);
    network.partition(&[1], &[3]);
    wait_suspected(cluster.member(1), 3).await;
    wait_suspected(cluster.member(3), 1).await;

    all_names_are_decided(&cluster, &[1, 2, 3], "cut").await;
    assert_eq!(cluster.member(3).await_decision("cut/1/0").await, "cut/1/0's value");
    assert_eq!(cluster.member(1).get("unknown").await, None);
    cluster.member(3).restart();
    cluster.wait_ready().await;
    workload.finish().await;
}

#[tokio::test]
async fn indulgent_serves_all_with_one_link_cut_for_good() {
    all_are_served_without_link_1_3("indulgent").await;
}

#[tokio::test]
async fn chandra_toueg_serves_all_with_one_link_cut_for_good() {
    all_are_served_without_link_1_3("chandra-toueg").await;
}

/// By default the loss is the proxies' model of it (see [`Network::lose`]). With
/// `YOLMT_ROOT_TESTS=1`, nftables drops real packets in a network namespace of the test's own.
#[tokio::test]
async fn thirty_percent_loss() {
    let real = std::env::var("YOLMT_ROOT_TESTS").is_ok_and(|value| value == "1");
    if real && !in_own_namespace("thirty_percent_loss").await {
        return;
    }
    let cluster = Cluster::builder(3).build();
    let network = (!real).then(|| Network::install(&cluster));
    cluster.start_all().await;
    let workload = Workload::start(&cluster);
    match &network {
        Some(network) => network.lose(0.3),
        None => drop_peer_packets(&cluster),
    }

    all_names_are_decided(&cluster, &[1, 2, 3], "lossy").await;
    for _ in 0..if soak() { 10 } else { 1 } {
        workload.progress(&[1, 2, 3]).await;
    }
    match &network {
        Some(network) => network.heal(),
        None => {
            let rules = run("nft", &["list table inet loss"]);
            assert!(!rules.contains("packets 0 "), "nothing was dropped: {rules}");
            run("nft", &["delete table inet loss"]);
        }
    }
    workload.finish().await;
}

/// Runs the named test again in a new network namespace. True in that second run.
async fn in_own_namespace(test: &str) -> bool {
    let namespace = std::fs::read_link("/proc/self/ns/net").unwrap();
    if let Some(outer) = std::env::var_os("OUTER_NETWORK_NAMESPACE") {
        assert_ne!(namespace, outer, "the machine's own firewall must stay as it is");
        run("ip", &["link", "set", "lo", "up"]);
        return true;
    }
    let mut command = Command::new("unshare");
    command.arg("--net").arg(std::env::current_exe().unwrap()).args(["--exact", test]);
    command.env("OUTER_NETWORK_NAMESPACE", namespace);
    let inner = Process::spawn("the test in its namespace", command);
    let ended = async || inner.exit_status();
    let status = eventually_within(Duration::from_secs(900), test, ended).await;
    assert!(status.success() && inner.stdout().contains("1 passed"), "{}", inner.log());
    false
}

fn drop_peer_packets(cluster: &Cluster) {
    let port = |member: &Member| member.peer_address().rsplit_once(':').unwrap().1.to_owned();
    let ports = cluster.members().iter().map(port).collect::<Vec<_>>().join(",");
    run("nft", &["add table inet loss"]);
    run("nft", &["add chain inet loss input { type filter hook input priority 0; }"]);
    for end in ["sport", "dport"] {
        let rule = format!("tcp {end} {{ {ports} }} numgen random mod 100 < 30 counter drop");
        run("nft", &["add rule inet loss input", &rule]);
    }
}

fn run(program: &str, args: &[&str]) -> String {
    let output = Command::new(program).args(args).output().expect(program);
    assert!(output.status.success(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

async fn long_links_still_decide(algorithm: &str) {
    let cluster = Cluster::builder(3).algorithm(algorithm).build();
    let network = Network::start(&cluster).await;
    network.delay(Duration::from_millis(100), Duration::from_millis(50));
    let workload = Workload::start(&cluster);
    all_names_are_decided(&cluster, &[1, 2, 3], "far").await;
    workload.finish().await;
}

#[tokio::test]
async fn indulgent_with_100_ms_of_delay_and_jitter() {
    long_links_still_decide("indulgent").await;
}

#[tokio::test]
async fn chandra_toueg_with_100_ms_of_delay_and_jitter() {
    long_links_still_decide("chandra-toueg").await;
}

#[tokio::test]
async fn half_open_connections_are_replaced() {
    let cluster = Cluster::builder(3).build();
    let network = Network::start(&cluster).await;
    let workload = Workload::start(&cluster);
    workload.progress(&[1, 2, 3]).await;
    let before = network.connections(1, 2);
    network.strand_connections();
    all_names_are_decided(&cluster, &[1, 2, 3], "stranded").await;
    eventually("a new connection", async || network.connections(1, 2) > before).await;
    workload.finish().await;
}

#[tokio::test]
async fn messages_lost_with_their_connection_are_sent_again() {
    let cluster = Cluster::builder(3).build();
    let network = Network::start(&cluster).await;
    let member = cluster.member(1);
    cluster.member(3).kill();
    let workload = Workload::start(&cluster);
    workload.progress(&[1, 2]).await;

    network.partition(&[1], &[2]);
    member.propose_detached("lost", "value").await;
    assert_no_answer(member.stub().propose(proposal("lost", "value"))).await;
    network.reset_connections();
    network.heal();
    assert_eq!(cluster.member(2).await_decision("lost").await, "value");
    assert!(member.metric("yolmt_resent_messages_total").await > 0.0);
    cluster.start_all().await;
    workload.finish().await;
}

#[tokio::test]
async fn idle_members_stop_polling_and_tick_less_but_still_notice_a_frozen_peer() {
    let cluster = Cluster::builder(3).flag("--busy-poll", "20ms").start().await;
    for index in 0..50 {
        cluster.member(1).propose(&format!("before/{index}"), "v").await;
    }
    let sent = r#"yolmt_peer_frames_total{peer="2",direction="sent"}"#;
    let counters = async || {
        let metrics = cluster.member(1).metrics().await;
        [sent, "process_cpu_seconds_total"].map(|series| metrics.get(series).unwrap())
    };
    eventually("member 1 to be quiescent for 3 seconds", async || {
        let before = counters().await;
        tokio::time::sleep(Duration::from_secs(3)).await;
        let after = counters().await;
        // It is 300 tick intervals, and the CPU time comes in whole seconds.
        let [frames, seconds] = [0, 1].map(|index| after[index] - before[index]);
        let is_quiescent = (50.0..=150.0).contains(&frames) && seconds <= 1.0;
        if is_quiescent { Ok(()) } else { Err(format!("{frames} frames and {seconds} s of CPU")) }
    })
    .await;
    cluster.member(3).pause();
    wait_suspected(cluster.member(1), 3).await;
    all_names_are_decided(&cluster, &[1, 2], "after").await;
}

#[tokio::test]
async fn a_flapping_member() {
    let cluster = Cluster::builder(3).build();
    let network = Network::start(&cluster).await;
    let workload = Workload::start(&cluster);
    let flapper = cluster.member(2);
    for flap in 0..if soak() { 150 } else { 9 } {
        match flap % 3 {
            0 => flapper.pause(),
            1 => network.partition(&[2], &[1, 3]),
            _ => flapper.kill(),
        }
        workload.progress(&[1, 3]).await;
        match flap % 3 {
            0 => flapper.resume(),
            1 => network.heal(),
            _ => flapper.start(),
        }
        workload.progress(&[1, 3]).await;
    }
    workload.finish().await;
}

fn name_of(member: &Member) -> String {
    format!("member-{}.test", member.id())
}

/// Makes the members know each other by names that only their shims resolve.
fn use_names(cluster: &Cluster) {
    let port = |member: &Member| member.peer_address().rsplit_once(':').unwrap().1.to_owned();
    let list = cluster.member_list(|member| format!("{}:{}", name_of(member), port(member)));
    cluster.members().iter().for_each(|member| member.set_flag("--members", &list));
}

#[tokio::test]
async fn members_that_return_on_new_addresses_are_found_by_name() {
    let new_host = Host::reserve();
    let cluster = Cluster::builder(3).build();
    let shims: [_; 3] = Shim::install_all(&cluster);
    use_names(&cluster);
    let publish = |member, ip| shims.iter().for_each(|shim| shim.resolve(&name_of(member), ip));
    cluster.members().iter().for_each(|member| publish(member, cluster.host().ip()));
    cluster.start_all().await;
    let workload = Workload::start(&cluster);
    workload.progress(&[1, 2, 3]).await;

    // The names change only after the members are back, as they do on Kubernetes.
    cluster.kill_all();
    for member in cluster.members() {
        let old = cluster.host().ip().to_string();
        member.set_flag(
            "--peer-listen",
            member.peer_address().replace(&old, &new_host.ip().to_string()),
        );
        member.start();
    }
    for member in cluster.members() {
        member.wait_log("Connection refused").await;
        assert!(!member.is_ready().await);
    }
    cluster.members().iter().for_each(|member| publish(member, new_host.ip()));
    workload.finish().await;
}

#[tokio::test]
async fn members_that_return_with_a_list_of_new_addresses() {
    let cluster = Cluster::start(3).await;
    let workload = Workload::start(&cluster);
    workload.progress(&[1, 2, 3]).await;
    cluster.kill_all();
    for member in cluster.members() {
        member.set_flag("--peer-listen", cluster.host().address().to_string());
    }
    for member in cluster.members() {
        member.set_flag("--members", cluster.member_list(Member::peer_address));
        member.start();
    }
    workload.finish().await;
}

#[tokio::test]
async fn names_that_do_not_resolve_at_first() {
    let cluster = Cluster::builder(3).build();
    let shims: [_; 3] = Shim::install_all(&cluster);
    use_names(&cluster);
    cluster.members().iter().for_each(Member::start);
    let workload = Workload::start(&cluster);
    for (member, shim) in cluster.members().iter().zip(&shims) {
        eventually("repeated look-ups", async || shim.failed_lookups() >= 4).await;
        member.wait_alive().await;
        assert!(!member.is_ready().await);
    }
    assert_mentions(&cluster.member(1).wait_log("member-2.test").await, &["not known"]);

    for member in cluster.members() {
        shims.iter().for_each(|shim| shim.resolve(&name_of(member), cluster.host().ip()));
    }
    workload.finish().await;
}

#[tokio::test]
async fn wall_clocks_that_jump() {
    const YEAR: i64 = 366 * 24 * 3600;
    let cluster = Cluster::builder(3).flag("--log-format", "json").build();
    let shims: [_; 3] = Shim::start(&cluster).await;
    let workload = Workload::start(&cluster);
    for offsets in [[YEAR, 0, -YEAR], [-3600, 3600, 0], [0, -YEAR, YEAR], [-20 * YEAR, 0, 0]] {
        shims.iter().zip(offsets).for_each(|(shim, offset)| shim.set_clock_offset(offset));
        workload.progress(&[1, 2, 3]).await;
    }

    // A restart in the past is no rollback. Its log shows that the member saw the false time.
    cluster.member(1).restart();
    workload.progress(&[1, 2, 3]).await;
    let year = |member: &Member| {
        let line: serde_json::Value = member.log().lines().next().unwrap().parse().unwrap();
        line["timestamp"].as_str().unwrap()[..4].parse::<u32>().unwrap()
    };
    assert!(year(cluster.member(1)) + 19 <= year(cluster.member(2)));
    workload.finish().await;
}
