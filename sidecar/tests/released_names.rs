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
