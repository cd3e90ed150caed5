//! A healthy majority decides, whatever stays broken around it.

use std::time::Duration;

use futures_util::future::join_all;
use tonic::Code;
use yolmt_client::Client;
use yolmt_proto::v1::{ListDecisionsRequest, ProposeRequest, WatchDecisionsRequest};
use yolmt_tests::{
    Cluster, Network, PATIENCE, Process, Shim, Workload, assert_mentions, copy_directory,
    eventually, http_get, proposal,
};

/// Members 1, 2 and 3 of five are fully connected. Member 5 is cut from 2 and 3.
async fn three_of_five_decide(algorithm: &str, break_member_4: fn(&Network)) {
    let cluster = Cluster::builder(5).algorithm(algorithm).build();
    let network = Network::start(&cluster).await;
    let workload = Workload::start(&cluster);
    network.partition(&[5], &[2, 3]);
    break_member_4(&network);
    // First while the members find out, and then once the dead connections have been given up.
    for wave in 0..2 {
        let decide = async |id| cluster.member(id).decide_many(&format!("{wave}/{id}/"), 50).await;
        join_all([1, 2, 3].map(decide)).await;
        cluster.member(2).wait_metric(r#"yolmt_peer_connected{peer="5"}"#, |is| is == 0.0).await;
    }
    workload.progress(&[1, 2, 3]).await;
    network.heal();
    workload.finish().await;
}

fn can_only_send(network: &Network) {
    [1, 2, 3, 5].into_iter().for_each(|peer| network.firewall(peer, 4));
}

fn reaches_only_member_5(network: &Network) {
    network.partition(&[4], &[1, 2, 3]);
}

#[tokio::test]
async fn indulgent_decides_beside_a_member_that_can_only_send() {
    three_of_five_decide("indulgent", can_only_send).await;
}

#[tokio::test]
async fn chandra_toueg_decides_beside_a_member_that_can_only_send() {
    three_of_five_decide("chandra-toueg", can_only_send).await;
}

#[tokio::test]
async fn indulgent_decides_beside_a_chain_of_two_members() {
    three_of_five_decide("indulgent", reaches_only_member_5).await;
}

#[tokio::test]
async fn chandra_toueg_decides_beside_a_chain_of_two_members() {
    three_of_five_decide("chandra-toueg", reaches_only_member_5).await;
}

/// The core's tests have the same with syncs of a minute.
#[tokio::test]
async fn chandra_toueg_decides_with_syncs_of_4_s() {
    let cluster = Cluster::builder(3).algorithm("chandra-toueg").build();
    let shims: [_; 3] = Shim::start(&cluster).await;
    let sync_time = Duration::from_secs(4);
    shims.iter().for_each(|shim| shim.slow_syncs(sync_time));
    let began = std::time::Instant::now();
    let propose = async |index: u32| {
        let member = cluster.member(1 + index % 3);
        assert_eq!(member.propose(&format!("slow/{index}"), "value").await, "value");
    };
    join_all((0..9).map(propose)).await;
    println!("9 instances took {:.0?}", began.elapsed());
}

#[tokio::test]
async fn a_copy_of_a_live_directory_stops_and_the_original_goes_on() {
    let cluster = Cluster::start(3).await;
    let (original, copy) = (cluster.member(3), cluster.scratch().join("copy"));
    original.decide_many("before/", 10).await;
    original.pause();
    copy_directory(original.data_dir(), &copy);
    original.resume();

    let own = ["--data-dir", "--listen", "--peer-listen", "--metrics-listen"];
    let kept = own.map(|flag| original.flag(flag));
    original.set_flag("--data-dir", &copy);
    own[1..].iter().for_each(|flag| original.set_flag(flag, cluster.host().address().to_string()));
    let commands = [original.command(), original.command()];
    let copy_address = original.client_address();
    own.iter().zip(kept).for_each(|(flag, value)| original.set_flag(flag, value));

    // The second start is that of a copy which has made writes of its own.
    for command in commands {
        let elsewhere = Process::spawn("the copy", command);
        let write_to_it = async || {
            let request = ProposeRequest { detach: true, ..proposal("on the copy", "value") };
            drop(yolmt_tests::stub(&copy_address).propose(request).await);
            elsewhere.exit_status()
        };
        assert_eq!(eventually("the copy to stop", write_to_it).await.code(), Some(1));
        assert_mentions(&elsewhere.stderr(), &["a copy of a directory that is in use"]);
    }
    cluster.member(1).kill();
    original.decide_many("after/", 10).await;
    original.restart();
    original.decide_many("after a restart/", 10).await;
    assert_eq!(cluster.member(2).get("on the copy").await, None);
}

#[tokio::test]
async fn a_member_that_is_far_behind_says_so_and_shows_nothing_partial() {
    let cluster = Cluster::builder(3).build();
    let network = Network::start(&cluster).await;
    let absent = cluster.member(3);
    absent.kill();
    for batch in 0..10 {
        let large = |index| proposal(&format!("missed/{batch}/{index}"), [7; 8 << 10]);
        cluster.member(1).propose_batch((0..100).map(large).collect()).await;
    }
    network.throttle(3, 4_000_000);
    absent.start();
    eventually("the member to say that it is catching up", async || {
        let answer = http_get(&absent.metrics_address(), "/readyz").await.ok()?;
        assert_eq!(answer.0, 503);
        answer.1.starts_with("catching up").then_some(())
    })
    .await;
    let (mut lister, mut watcher) = (absent.stub(), absent.stub());
    let (listing, watch, export) = tokio::join!(
        lister.list_decisions(ListDecisionsRequest::default()),
        watcher.watch_decisions(WatchDecisionsRequest::default()),
        absent.cli(["export"]).run(),
    );
    for refusal in [listing.unwrap_err(), watch.unwrap_err()] {
        assert_eq!(refusal.code(), Code::Unavailable);
        assert_mentions(refusal.message(), &["catching up"]);
    }
    let export = export.expect_code(1);
    assert_mentions(&export.stderr, &["catching up"]);
    assert_eq!(export.stdout, "");

    // A client that retries is let in at the first moment, and must then be shown all.
    network.throttle(3, u64::MAX);
    let client = Client::new([absent.client_address()]).unwrap().with_timeout(PATIENCE);
    let (mut watch, mut shown) = (client.watch(""), 0);
    loop {
        let batch = watch.next().await.unwrap();
        shown += batch.decisions.len();
        if batch.caught_up {
            break;
        }
    }
    assert_eq!(shown, 1000);
    absent.wait_ready().await;
    assert_eq!(absent.status().await.log_length, 1000);
}
