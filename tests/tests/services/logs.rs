//! Logs.

use tonic::Code;
use yolmt_proto::v1::WriteOutcome::{Applied, Fenced, Mismatch};
use yolmt_proto::v1::*;

use crate::calls::*;

#[tokio::test]
async fn a_log_is_appended_to_read_followed_and_trimmed_on_any_member() {
    let cluster = start(3).await;
    let [one, two, three] = [1, 2, 3].map(|id| cluster.member(id));
    assert_eq!((offsets(one, "l").await, read(one, "l", 0).await.unwrap()), ((0, 0), vec![]));
    let mut follower = logs(three).read_log(following("l", 3)).await.unwrap().into_inner();

    let first =
        AppendLogRequest { options: options("first", 2), ..appending("l", &["a", "", "c"]) };
    for member in [one, two] {
        assert_eq!(append(member, first.clone()).await, (Applied, 0));
    }
    let at = |offset| AppendLogRequest { expected_offset: Some(offset), ..appending("l", &["d"]) };
    assert_eq!(append(two, at(2)).await, (Mismatch, 3));
    assert_eq!(append(two, AppendLogRequest { options: options("", 1), ..at(3) }).await.0, Fenced);
    assert_eq!(append(two, at(3)).await, (Applied, 3));
    assert_eq!(read(three, "l", 1).await.unwrap(), ["", "c", "d"]);
    assert!(read(three, "l", 9).await.unwrap().is_empty());
    assert_eq!(next(&mut follower).await, ReadLogResponse { offset: 3, entries: vec!["d".into()] });

    assert_fails(trim(one, "l", 5).await, Code::OutOfRange, "the next offset is 4");
    for before_offset in [2, 1] {
        trim(one, "l", before_offset).await.unwrap();
    }
    assert_eq!(offsets(two, "l").await, (2, 4));
    assert_fails(read(three, "l", 1).await, Code::OutOfRange, "the first offset is 2");
    assert_eq!(read(three, "l", 2).await.unwrap(), ["c", "d"]);
}

#[tokio::test]
async fn a_member_that_was_away_reads_every_entry() {
    let cluster = start(3).await;
    let entries = Vec::from_iter((0..2048).map(|index| format!("{index:0500}")));
    append(cluster.member(1), appending("l", &entries[..1024])).await;
    cluster.member(3).kill();
    for part in entries[1024..].chunks(64) {
        append(cluster.member(1), appending("l", part)).await;
    }
    cluster.member(3).start();
    let attempt = async || read(cluster.member(3), "l", 0).await;
    assert!(yolmt_tests::eventually("the member to answer", attempt).await == entries);
}

#[tokio::test]
async fn a_slow_reader_is_told_when_its_next_entry_has_been_trimmed() {
    let cluster = start(1).await;
    let member = cluster.member(1);
    for _ in 0..8 {
        append(member, appending("l", &[vec![0; 1 << 20]])).await;
    }
    let slow = logs(member).read_log(following("l", 0)).await.unwrap().into_inner();
    trim(member, "l", 8).await.unwrap();
    assert_fails(end(slow).await, Code::OutOfRange, "the first offset is 8");
}

#[tokio::test]
async fn bad_requests_name_their_fault() {
    let cluster = start(1).await;
    let (mut stub, code) = (logs(cluster.member(1)), Code::InvalidArgument);
    assert_fails(stub.append_log(appending("", &["a"])).await, code, "the log name");
    assert_fails(stub.append_log(appending("l", &[""; 0])).await, code, "holds 0 entries");
    assert_fails(stub.append_log(appending("l", &[""; 1025])).await, code, "holds 1025 entries");
    let large = appending("l", &[vec![0; 1 << 20], vec![0]]);
    assert_fails(stub.append_log(large).await, code, "1048577 bytes");
}
