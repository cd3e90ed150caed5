//! A member behind a slow line catches up at the line's speed, and keeps its links.
//! Run with `--nocapture` to see the figures.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use yolmt_tests::{Cluster, Member, Network, proposal, soak};

const MBIT: u64 = 1_000_000;

/// Decides values of `value_bytes` until they add up to `total_bytes`. Returns their size with
/// their names.
async fn fill(member: &Member, total_bytes: usize, value_bytes: usize) -> u64 {
    let value = vec![7; value_bytes];
    let all = (0..total_bytes / value_bytes).map(|index| proposal(&format!("{index:08}"), &value));
    let all: Vec<_> = all.collect();
    for batch in all.chunks(((1 << 20) / value_bytes).min(1000)) {
        member.propose_batch(batch.to_vec()).await;
    }
    (all.len() * (8 + value_bytes)) as u64
}

enum Absence {
    Wiped,
    /// The others go on deciding small values, more of them than large ones cross the line.
    WipedUnderLoad,
    Down,
}

/// Decides 25 small values a second, for ever.
async fn keep_deciding(member: &Member) -> ! {
    let mut interval = tokio::time::interval(Duration::from_millis(40));
    for index in 0u64.. {
        interval.tick().await;
        member.propose(&format!("meanwhile/{index}"), "v").await;
    }
    unreachable!("no test runs so long")
}

/// The last member copies `seconds` worth of its line.
async fn catch_up(size: u32, absence: Absence, speed: u64, seconds: u64, value_bytes: usize) {
    let cluster = Cluster::builder(size).build();
    let network = Network::start(&cluster).await;
    let (absent, others) = cluster.members().split_last().unwrap();
    match absence {
        Absence::Wiped | Absence::WipedUnderLoad => absent.wipe(),
        Absence::Down => absent.kill(),
    }
    let backlog = fill(cluster.member(1), (speed / 8 * seconds) as usize, value_bytes).await;
    let count = cluster.member(1).decisions("").await.len() as u64;
    let wait_settled = async |member: &Member, peers: u32| {
        for peer in (1..=peers).filter(|peer| *peer != member.id()) {
            let lag = format!("yolmt_peer_lag_entries{{peer=\"{peer}\"}}");
            member.wait_metric(&lag, |lag| lag == 0.0).await;
        }
    };
    join_all(others.iter().map(|member| wait_settled(member, size - 1))).await;

    network.throttle(size, speed);
    let bytes_before = network.bytes(size);
    absent.start();
    absent.wait_alive().await;
    let began = Instant::now();
    absent.wait_metric("yolmt_peer_connected", |peers| peers as usize == others.len()).await;
    let connected = format!("yolmt_peer_connected{{peer=\"{size}\"}}");
    join_all(others.iter().map(|peer| peer.wait_metric(&connected, |is| is == 1.0))).await;
    let linked = connections(&network, size);
    tokio::select! {
        () = absent.wait_ready() => {}
        never = keep_deciding(cluster.member(1)), if matches!(absence, Absence::WipedUnderLoad) => never,
    }
    let took = began.elapsed();
    let stored = absent.status().await.log_length;
    assert!(stored >= count, "{stored} of {count}");
    join_all(cluster.members().iter().map(|member| wait_settled(member, size))).await;

    let share = 8.0 * backlog as f64 / speed as f64 / took.as_secs_f64();
    let copies = (network.bytes(size) - bytes_before) as f64 / backlog as f64;
    println!(
        "{size} members, {backlog} bytes in values of {value_bytes} at {speed} bit/s: {took:.1?}, \
         {:.0}% of the line, {copies:.2} times the backlog",
        100.0 * share
    );
    assert!(share >= 0.7 && copies <= 1.5);
    assert_eq!(connections(&network, size), linked, "a link was lost");
}

/// How many connections have been opened to and by the last member.
fn connections(network: &Network, last: u32) -> u64 {
    (1..last).map(|peer| network.connections(peer, last) + network.connections(last, peer)).sum()
}

#[tokio::test]
async fn a_wiped_member_at_10_mbit() {
    catch_up(3, Absence::Wiped, 10 * MBIT, if soak() { 16 } else { 6 }, 64 << 10).await;
}

#[tokio::test]
async fn a_wiped_member_while_the_others_decide() {
    catch_up(3, Absence::WipedUnderLoad, 10 * MBIT, if soak() { 16 } else { 8 }, 64 << 10).await;
}

#[tokio::test]
async fn a_wiped_member_of_five_with_small_values() {
    catch_up(5, Absence::Wiped, 5 * MBIT, if soak() { 32 } else { 6 }, 200).await;
}

#[tokio::test]
async fn a_restarted_member_with_the_largest_values_at_4_mbit() {
    catch_up(3, Absence::Down, 4 * MBIT, if soak() { 42 } else { 9 }, 1 << 20).await;
}

/// The values take longer than a dead link is given, and member 1 has no other peer.
#[tokio::test]
async fn the_largest_values_are_decided_over_a_slow_line() {
    let cluster = Cluster::builder(2).build();
    let network = Network::start(&cluster).await;
    let before = connections(&network, 2);
    let bits_per_second = if soak() { MBIT } else { 4 * MBIT };
    network.throttle(2, bits_per_second);
    let (value, began) = (vec![7; 1 << 20], Instant::now());
    let propose = async |name| {
        let response = cluster.member(1).stub().propose(proposal(name, &value)).await.unwrap();
        assert!(response.into_inner().chosen);
    };
    // The algorithm's messages hold the value, and so does the decision. This allows each of the
    // three values ten crossings.
    let limit = Duration::from_secs(3 * 10 * (8 << 20) / bits_per_second);
    let decided = tokio::time::timeout(limit, join_all(["a", "b", "c"].map(propose))).await;
    decided.expect("the values are decided in time");
    println!("three values at {bits_per_second} bit/s took {:.1?}", began.elapsed());
    assert_eq!(connections(&network, 2), before);
    assert_eq!(cluster.member(1).metric("yolmt_resent_messages_total").await, 0.0);
}

#[tokio::test]
async fn two_members_do_not_wait_for_a_third_whose_line_is_full() {
    let cluster = Cluster::builder(3).build();
    let network = Network::start(&cluster).await;
    network.throttle(3, MBIT);
    let began = Instant::now();
    fill(cluster.member(1), 20 << 20, 1 << 20).await;
    for index in 0..30 {
        assert_eq!(cluster.member(1).propose(&format!("small/{index}"), "v").await, "v");
    }
    let took = began.elapsed();
    println!("20 large and 30 small values took {took:.1?}");
    // By now the line has carried no more than two of the large values.
    assert!(took < Duration::from_secs(16), "{took:?}");
}
