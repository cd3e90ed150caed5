//! A program written against release 0.1.0 of the library keeps compiling.

#![allow(deprecated)]

use tokio::sync::watch;
use yolmt::{
    api::{self, Reply::Message, ReplyBody},
    engine::{CallError, Engine},
    peer::{self, Authorize, Inbound},
    storage::{Charter, Reader, Store},
};
use yolmt_proto::peer::peer_service_server::PeerServiceServer;

#[test]
fn the_released_names_still_work() {
    let _: fn(&Engine) -> Result<Reader, CallError> = Engine::archive;
    let _: fn(&Engine) -> watch::Receiver<u64> = Engine::log_head;
    let _: fn(Engine, Authorize) -> PeerServiceServer<Inbound> = peer::service;
    let _: http::Response<ReplyBody> = api::respond(Ok(Message("".into())));

    let directory = tempfile::tempdir().unwrap();
    let owner = Charter { cluster: "test".into(), member: 1, member_count: 1 };
    let store = Store::open(directory.path(), &owner).unwrap();
    assert_eq!(store.ledger().unwrap().identity, store.hard_state().unwrap().identity);
    store.tend_index().unwrap();
}

#[test]
fn the_released_methods_are_all_that_a_call_can_name() {
    use api::Method::*;
    fn is_a_service<S: tower::Service<api::Call, Response = api::Reply> + Clone>() {}
    is_a_service::<api::Api>();
    let _ = |method, headers, body, caller| api::Call { method, headers, body, caller };
    let is_read = |method: &&api::Method| match method {
        Propose | ProposeBatch | RetirePrefix => false,
        AwaitDecision | GetDecision | WatchDecisions | ListDecisions | ListRetirements
        | GetStatus => true,
    };
    assert_eq!(api::Method::ALL.iter().filter(is_read).count(), 6);
}

#[test]
fn the_cores_former_names_still_name_its_items() {
    use yolmt_core::{
        Archive, ArchiveError, Config,
        Fact::Retirement,
        Identity, Ledger, Lineage, Mark, Member, MemberId, MemoryStore, Name,
        Standing::*,
        frame::{Body, Finding, Parcel, Question, Span, Verdict::TooManyLost},
    };
    let store = MemoryStore::new(Identity([1; 16]), 3);
    let ledger: &Ledger = store.ledger();
    assert_eq!(Lineage::latest(&ledger.lineage), Mark { epoch: 0, step: 0 });
    let name = Name::new("x").unwrap();
    assert_ne!(Archive::decision(&store, &name), Err(ArchiveError(String::new())));

    let mut member = Member::new(Config::new(MemberId(1), 3, 1, 7), store.recover()).unwrap();
    let standing: yolmt_core::frame::Standing = member.standing();
    assert_eq!(
        (standing, member.log_head(), member.log_tip(), member.tick_stride()),
        (Joining, 0, 0, 1)
    );
    assert_eq!(member.poll_steps_up_to(1), None);
    let frame = member.poll_frame(MemberId(2), &store as &dyn Archive).unwrap();
    assert_ne!(frame.verdict, Some(TooManyLost(Default::default())));
    let body = Body {
        span: Some(Span { after: 0, through: 1, facts: vec![Retirement(name.clone())] }),
        answers: Vec::new(),
        parcels: Vec::<Parcel>::new(),
        questions: vec![Question { id: 1, name }],
        findings: vec![Finding { id: 1, started: true }],
    };
    assert_eq!(body.names().count(), 2);
}
