//! Directories that are old or damaged, and members of other clusters, are refused by name.

use std::fs;
use std::path::PathBuf;

use yolmt_proto::v1::GetDecisionRequest;
use yolmt_tests::{
    Cluster, Member, assert_mentions, assert_no_answer, copy_directory, eventually, files_under,
    proposal,
};

/// The largest file of a kind in a member's directory.
fn largest(member: &Member, extension: &str) -> PathBuf {
    files_under(member.data_dir())
        .into_iter()
        .filter(|path| path.extension().is_some_and(|its| its == extension))
        .max_by_key(|path| path.metadata().unwrap().len())
        .unwrap_or_else(|| panic!("no .{extension} file"))
}

/// Flips one bit in every stored copy of `text` in the files of one kind.
fn flip_bit(member: &Member, extension: &str, text: &[u8]) {
    let mut flipped = 0;
    for path in files_under(member.data_dir()) {
        if path.extension().is_some_and(|its| its == extension) {
            let mut bytes = fs::read(&path).unwrap();
            while let Some(at) = bytes.windows(text.len()).position(|window| window == text) {
                bytes[at] ^= 1;
                flipped += 1;
            }
            fs::write(path, bytes).unwrap();
        }
    }
    assert!(flipped > 0, "no .{extension} file holds the text");
}

/// The remedy for every refused directory: wipe it, and the member rejoins with everything.
async fn assert_wiping_mends(cluster: &Cluster, member: &Member, decisions: usize) {
    member.wipe();
    cluster.start_all().await;
    assert_eq!(cluster.settled_decisions("").await.len(), decisions);
}

#[tokio::test]
async fn a_rolled_back_directory_is_refused() {
    let cluster = Cluster::start(3).await;
    let [one, two, three] = [1, 2, 3].map(|id| cluster.member(id));
    let backup = cluster.scratch().join("backup");
    two.kill();
    copy_directory(two.data_dir(), &backup);
    two.start();
    three.kill();
    let decided = one.decide_many("later/", 10).await;

    // Member 1 is the only witness, and must remember across its own restart.
    one.wait_metric("yolmt_decisions_total", |stored| stored == 10.0).await;
    cluster.kill_all();
    one.start();
    one.wait_alive().await;
    copy_directory(&backup, two.data_dir());
    two.start();
    assert_mentions(&two.wait_fatal().await, &["rolled back", "member 1"]);
    // Trying again must not wear the check down, as each start is itself a step.
    for _ in 0..3 {
        two.start();
        assert_mentions(&two.wait_fatal().await, &["rolled back"]);
    }
    assert_wiping_mends(&cluster, two, decided.len()).await;
}

#[tokio::test]
async fn the_old_directory_of_a_wiped_member_is_refused() {
    let cluster = Cluster::start(3).await;
    let member = cluster.member(2);
    let backup = cluster.scratch().join("backup");
    member.decide_many("old/", 5).await;
    member.kill();
    copy_directory(member.data_dir(), &backup);
    assert_wiping_mends(&cluster, member, 5).await;

    member.kill();
    copy_directory(&backup, member.data_dir());
    member.start();
    assert_mentions(&member.wait_fatal().await, &["replaced"]);
}

#[tokio::test]
async fn a_flipped_bit_in_the_log_is_refused() {
    let cluster = Cluster::start(3).await;
    let member = cluster.member(2);
    member.propose("damaged", "a value to damage").await;
    member.decide_many("later/", 5).await;
    cluster.settled_decisions("").await;
    member.kill();

    flip_bit(member, "log", b"a value to damage");
    for _ in 0..2 {
        member.start();
        assert_mentions(&member.wait_fatal().await, &["Corruption", "checksum mismatch"]);
    }
    assert_wiping_mends(&cluster, member, 6).await;
}

/// RocksDB takes a log that ends early for a crash in mid-write. Only the peers know better.
#[tokio::test]
async fn a_log_that_lost_its_synced_end_is_refused() {
    let cluster = Cluster::start(3).await;
    let member = cluster.member(2);
    cluster.member(3).kill();
    member.decide_many("kept/", 5).await;
    let log = largest(member, "log");
    let length = log.metadata().unwrap().len();
    for round in 0..3 {
        member.decide_many(&format!("cut/{round}/"), 5).await;
    }
    member.kill();

    fs::File::options().write(true).open(log).unwrap().set_len(length + 3).unwrap();
    member.start();
    assert_mentions(&member.wait_fatal().await, &["rolled back"]);
    assert_wiping_mends(&cluster, member, 20).await;
}

#[tokio::test]
async fn a_flipped_bit_in_a_table_is_refused() {
    let cluster = Cluster::start(3).await;
    let member = cluster.member(2);
    member.decide_many("earlier/", 1000).await;
    member.propose("damaged", "a value to damage").await;
    member.decide_many("later/", 1000).await;
    cluster.settled_decisions("").await;
    // Opening the directory moves the log's contents into tables.
    member.restart();
    member.wait_ready().await;
    member.kill();

    flip_bit(member, "sst", b"a value to damage");
    member.start();
    // A table is checked block by block as it is read, so the damage may wait for a reader.
    eventually("the member to stop", async || {
        let read =
            member.stub().get_decision(GetDecisionRequest { instance: "damaged".into() }).await;
        assert!(read.is_err(), "a damaged block was served: {read:?}");
        !member.is_running()
    })
    .await;
    assert_mentions(&member.wait_fatal().await, &["Corruption", "checksum mismatch", ".sst"]);
    assert_wiping_mends(&cluster, member, 2001).await;
}

/// Waits until `member` refuses member 3, and returns the cause from its status.
async fn wait_refusal(member: &Member, cause: &str) -> String {
    member.wait_metric("yolmt_peer_refused{peer=\"3\"}", |refused| refused == 1.0).await;
    assert_mentions(&member.wait_log(cause).await, &[cause]);
    eventually("the status to name the cause", async || {
        let problem = member.status().await.members.swap_remove(2).problem;
        if problem.contains(cause) { Ok(problem) } else { Err(problem) }
    })
    .await
}

/// Member 3 of a cluster called `name` takes over the peer address of our member 3.
async fn a_stranger_is_refused(name: &str, cause: &str) {
    let ours = Cluster::start(3).await;
    let theirs = Cluster::builder(3).flag("--cluster", name).start().await;
    let decided = ours.member(1).decide_many("ours/", 5).await;
    let stranger = theirs.member(3);
    stranger.propose("ours/0", "their value").await;
    stranger.propose("theirs", "their value").await;
    theirs.kill_all();
    ours.member(3).kill();

    stranger.set_flag("--peer-listen", ours.member(3).peer_address());
    stranger.set_flag("--members", ours.member(3).flag("--members"));
    stranger.start();
    wait_refusal(ours.member(1), cause).await;
    ours.member(2).kill();
    assert_no_answer(ours.member(1).stub().propose(proposal("ours/0-new", "value"))).await;

    stranger.kill();
    ours.start_all().await;
    let mut held = ours.settled_decisions("").await;
    held.remove("ours/0-new");
    assert_eq!(held, decided);
}

#[tokio::test]
async fn a_member_of_a_cluster_with_another_name_is_refused() {
    a_stranger_is_refused("staging", "staging").await;
}

#[tokio::test]
async fn a_member_of_another_cluster_with_the_same_name_is_refused() {
    a_stranger_is_refused("yolmt", "another cluster").await;
}

#[tokio::test]
async fn a_different_member_list_is_refused() {
    let cluster = Cluster::start(3).await;
    let member = cluster.member(3);
    let list = member.flag("--members");
    member.kill();
    member.set_flag("--members", format!("{list},4={}", cluster.host().address()));
    member.start();
    assert_mentions(&member.wait_fatal().await, &["3 members", "--members"]);

    // An empty directory cannot know better, but the peers do.
    member.wipe();
    member.start();
    assert_mentions(&wait_refusal(cluster.member(1), "--members").await, &["3", "4"]);
    assert!(!member.is_ready().await);
    assert_eq!(cluster.member(1).propose("name", "value").await, "value");
}

#[tokio::test]
async fn swapped_addresses_in_the_member_list_are_refused() {
    let cluster = Cluster::builder(3).build();
    let [one, two, three] = [1, 2, 3].map(|id| cluster.member(id).peer_address());
    cluster.member(1).set_flag("--members", format!("1={one},2={three},3={two}"));
    cluster.members().iter().for_each(Member::start);
    assert_mentions(
        &wait_refusal(cluster.member(1), "different member lists").await,
        &["member 2"],
    );
    assert!(!cluster.member(1).is_ready().await);
}

#[tokio::test]
async fn a_different_algorithm_is_refused() {
    let cluster = Cluster::builder(3).build();
    cluster.member(3).set_flag("--algorithm", "chandra-toueg");
    cluster.members().iter().for_each(Member::start);
    assert_mentions(&wait_refusal(cluster.member(1), "chandra-toueg").await, &["indulgent"]);
    assert!(!cluster.member(3).is_ready().await);
}
