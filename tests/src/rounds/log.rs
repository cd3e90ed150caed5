//! A log with several writers.

use bytes::Bytes;
use futures_util::future::join_all;
use yolmt_proto::v1::WriteOutcome;

use super::{CLIENTS, Rounds, fresh_name};
use crate::{LogCall, LogModel, Recorder, RetryingClient};

const CALLS: usize = 4;

/// A log that must hold each acknowledged entry once, at its offset, and nothing else. Now and
/// then its oldest quarter is trimmed.
#[derive(Debug)]
pub struct SharedLog {
    name: String,
    recorder: Recorder<LogModel>,
    /// By offset, trimmed ones included.
    acknowledged: Vec<Bytes>,
    first_offset: usize,
}

impl Default for SharedLog {
    fn default() -> SharedLog {
        let (name, recorder) = (fresh_name("log"), Recorder::default());
        SharedLog { name, recorder, acknowledged: Vec::new(), first_offset: 0 }
    }
}

impl SharedLog {
    /// Returns the entries that were acknowledged, with their offsets.
    async fn append_some(&self, client: &RetryingClient, id: usize) -> Vec<(u64, Bytes)> {
        let (mut seen, mut appended) = (self.acknowledged.len() as u64, Vec::new());
        for _ in 0..CALLS {
            let entry = |_| Bytes::from(format!("{:016x}", fastrand::u64(..)));
            let entries: Vec<_> = (0..fastrand::u8(1..4)).map(entry).collect();
            let call = match fastrand::u8(..4) {
                0 => LogCall::Get,
                1 => LogCall::Append { entries: entries.clone(), expected_offset: Some(seen) },
                _ => LogCall::Append { entries: entries.clone(), expected_offset: None },
            };
            let answer =
                self.recorder.record(id, call.clone(), call.send(client, &self.name)).await;
            seen = answer.offset;
            if answer.outcome == Some(WriteOutcome::Applied) {
                seen += entries.len() as u64;
                appended.extend((answer.offset..).zip(entries));
            }
        }
        appended
    }

    async fn verify_from(&self, client: &RetryingClient, first: usize) {
        let read = client.read_log(&self.name, first as u64).await;
        for offset in first..self.acknowledged.len().max(first + read.len()) {
            let (held, acknowledged) = (read.get(offset - first), self.acknowledged.get(offset));
            assert_eq!(held, acknowledged, "{} at offset {offset}", self.name);
        }
    }
}

impl Rounds for SharedLog {
    async fn round(&mut self, client: &RetryingClient) {
        let mut appended =
            join_all((0..CLIENTS).map(|id| self.append_some(client, id))).await.concat();
        self.recorder.check().unwrap_or_else(|violation| panic!("{}: {violation}", self.name));
        // The check has shown that these offsets follow the earlier ones, without gap or overlap.
        appended.sort();
        let first = self.acknowledged.len();
        self.acknowledged.extend(appended.into_iter().map(|(_, entry)| entry));
        self.verify_from(client, first).await;

        if fastrand::u8(..8) == 0 {
            self.first_offset = self.acknowledged.len() / 4;
            client.trim_log(&self.name, self.first_offset as u64).await;
        }
    }

    async fn verify(&self, client: &RetryingClient) {
        let log = client.get_log(&self.name).await;
        let expected = self.first_offset as u64..self.acknowledged.len() as u64;
        assert_eq!(log.first_offset..log.next_offset, expected, "{}", self.name);
        self.verify_from(client, self.first_offset).await;
    }
}
