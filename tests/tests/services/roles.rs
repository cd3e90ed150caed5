//! Roles that are limited to a prefix.

use std::fs;

use tonic::{Code, Request, Status};
use yolmt_proto::v1::watch_keys_request::Target;
use yolmt_proto::v1::*;
use yolmt_tests::{Cluster, Member, proposal};

use crate::calls::*;

pub async fn start_with_roles(roles: &str) -> Cluster {
    let cluster = Cluster::builder(1).build();
    set_roles(&cluster, roles);
    cluster.start_all().await;
    cluster
}

fn set_roles(cluster: &Cluster, roles: &str) {
    let (draft, path) = (cluster.scratch().join("draft"), cluster.scratch().join("auth"));
    fs::write(&draft, roles).and_then(|()| fs::rename(draft, &path)).unwrap();
    cluster.member(1).set_flag("--auth-file", path);
}

pub fn by<T>(token: &str, message: T) -> Request<T> {
    let mut request = Request::new(message);
    request.metadata_mut().insert("authorization", format!("Bearer {token}").parse().unwrap());
    request
}

fn is_allowed<T>(result: Result<T, Status>) -> bool {
    match result {
        Err(status) if status.code() == Code::PermissionDenied => false,
        result => result.map(|_| true).unwrap(),
    }
}

/// Whether `token` may write, read and retire `name`. All RPCs of one role must agree.
async fn rights(member: &Member, token: &str, name: &str) -> [bool; 3] {
    macro_rules! may {
        ($stub:expr, $rpc:ident, $message:ident { $field:ident }) => {{
            #[allow(clippy::needless_update)]
            let message = $message { $field: name.into(), ..Default::default() };
            may!($stub, $rpc, message)
        }};
        ($stub:expr, $rpc:ident, $message:expr) => {
            is_allowed($stub.$rpc(by(token, $message)).await)
        };
    }
    member.stub().propose(by("root", proposal(name, "v"))).await.unwrap();
    let (mut stub, mut keys, mut locks, mut logs) =
        (member.stub(), keys(member), locks(member), logs(member));
    let writes = [
        may!(stub, propose, proposal(name, "v")),
        may!(stub, propose_batch, ProposeBatchRequest { proposals: vec![proposal(name, "v")] }),
        may!(keys, put_key, putting(name, "v")),
        may!(keys, delete_key, DeleteKeyRequest { key }),
        may!(locks, acquire_lock, acquiring(name, "a")),
        may!(locks, renew_lock, RenewLockRequest { lock }),
        may!(locks, release_lock, ReleaseLockRequest { lock }),
        may!(logs, append_log, appending(name, &["v"])),
        may!(logs, trim_log, TrimLogRequest { log }),
    ];
    let one_key = WatchKeysRequest { target: Some(Target::Key(name.into())), ..under("") };
    let reads = [
        may!(stub, get_decision, GetDecisionRequest { instance }),
        may!(stub, await_decision, AwaitDecisionRequest { instance }),
        may!(stub, list_decisions, ListDecisionsRequest { prefix }),
        may!(stub, watch_decisions, WatchDecisionsRequest { prefix }),
        may!(keys, get_key, GetKeyRequest { key }),
        may!(keys, list_keys, ListKeysRequest { prefix }),
        may!(keys, watch_keys, under(name)),
        may!(keys, watch_keys, one_key),
        may!(locks, get_lock, GetLockRequest { lock }),
        may!(locks, watch_lock, WatchLockRequest { lock }),
        may!(logs, get_log, GetLogRequest { log }),
        may!(logs, read_log, ReadLogRequest { log }),
    ];
    assert_eq!((reads, writes), ([reads[0]; 12], [writes[0]; 9]), "{token} {name}");
    let retire = RetirePrefixRequest { prefix: format!("{name}-old/") };
    [reads[0], writes[0], may!(stub, retire_prefix, retire)]
}

#[tokio::test]
async fn a_role_reaches_as_far_as_its_prefix_in_every_call() {
    let cluster = start_with_roles(
        "token admin root\ntoken read viewer\ntoken propose writer\n\
         token propose team prefix=a/\ntoken read team prefix=shared/\ntoken admin team prefix=a/tmp/\n\
         token read mixed\ntoken propose mixed prefix=b/ prefix=c/",
    )
    .await;
    let member = cluster.member(1);
    for (token, name, count) in [
        ("root", "x", 3),
        ("writer", "x", 2),
        ("viewer", "x", 1),
        ("team", "a/tmp/1", 3),
        ("team", "a/", 2),
        ("team", "shared/1", 1),
        ("team", "a", 0),
        ("team", "b/a/", 0),
        ("mixed", "c/1", 2),
        ("mixed", "a/1", 1),
    ] {
        let expected = [0, 1, 2].map(|index| index < count);
        assert_eq!(rights(member, token, name).await, expected, "{token} {name}");
    }
    member.stub().get_status(by("team", GetStatusRequest {})).await.unwrap();
    let everything = keys(member).list_keys(by("team", ListKeysRequest::default())).await;
    assert_fails(everything, Code::PermissionDenied, "has no role for \"\"");

    let proposals = vec![proposal("a/first", "v"), proposal("b/second", "v")];
    let batch = member.stub().propose_batch(by("team", ProposeBatchRequest { proposals })).await;
    assert_fails(batch, Code::PermissionDenied, "\"b/second\"");
    let first = by("root", GetDecisionRequest { instance: "a/first".into() });
    assert_eq!(member.stub().get_decision(first).await.unwrap().into_inner().decision, None);
}

#[tokio::test]
async fn a_limited_role_sees_only_the_retirements_that_concern_it() {
    let cluster = start_with_roles("token admin root\ntoken read team prefix=b/ prefix=d/e/").await;
    let mut stub = cluster.member(1).stub();
    for prefix in ["a/", "b/1/", "b/2/", "c/", "d/", "e/"] {
        stub.retire_prefix(by("root", RetirePrefixRequest { prefix: prefix.into() }))
            .await
            .unwrap();
    }
    let mut list = async |page_token| {
        let request = by("team", ListRetirementsRequest { page_size: 2, page_token });
        stub.list_retirements(request).await.unwrap().into_inner()
    };
    let first = list(String::new()).await;
    assert_eq!(first.prefixes, ["b/1/", "b/2/"]);
    let second = list(first.next_page_token).await;
    assert_eq!((second.prefixes, &*second.next_page_token), (vec!["d/".into()], ""));
}

#[tokio::test]
async fn a_stream_ends_when_its_prefix_is_taken_away_and_others_go_on() {
    let cluster = start_with_roles("token propose team prefix=a/ prefix=b/").await;
    let (member, code) = (cluster.member(1), Code::PermissionDenied);
    let prefix = WatchDecisionsRequest { prefix: "a/".into(), ..Default::default() };
    let decisions = member.stub().watch_decisions(by("team", prefix)).await.unwrap();
    let key = keys(member).watch_keys(by("team", under("a/"))).await.unwrap();
    let lock = locks(member).watch_lock(by("team", WatchLockRequest { lock: "a/1".into() })).await;
    let log = logs(member).read_log(by("team", following("a/1", 0))).await.unwrap();
    let kept = logs(member).read_log(by("team", following("b/1", 0))).await.unwrap();

    set_roles(&cluster, "token propose team prefix=b/");
    assert_fails(end(decisions.into_inner()).await, code, "WatchDecisions");
    assert_fails(end(key.into_inner()).await, code, "WatchKeys");
    assert_fails(end(lock.unwrap().into_inner()).await, code, "WatchLock");
    assert_fails(end(log.into_inner()).await, code, "ReadLog");
    logs(member).append_log(by("team", appending("b/1", &["x"]))).await.unwrap();
    assert_eq!(next(&mut kept.into_inner()).await.entries, ["x"]);
}
