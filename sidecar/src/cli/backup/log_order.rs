//! Checks that in a file each log's line is followed by exactly its entries, in order.

use std::ops::Range;

use anyhow::{bail, ensure};
use yolmt_core::chain::Kind;

use super::record::Record;

#[derive(Default)]
pub struct LogOrder {
    log: String,
    /// The offsets that must come next.
    awaited: Range<u64>,
}

impl LogOrder {
    pub fn check(&mut self, record: &Record) -> anyhow::Result<()> {
        if let Record::Entry { log, offset, .. } = record {
            if self.awaited.is_empty() {
                bail!("the entry lies outside the offsets that a line of {log:?} before it names");
            }
            if **log == self.log && *offset == self.awaited.start {
                self.awaited.start += 1;
                return Ok(());
            }
        }
        self.check_complete()?;
        if let Record::State(Kind::Log, state) = record {
            *self =
                Self { log: state.name.clone(), awaited: state.first_offset..state.next_offset };
        }
        Ok(())
    }

    pub fn check_complete(&self) -> anyhow::Result<()> {
        let Self { log, awaited } = self;
        ensure!(
            awaited.is_empty(),
            "expected the entry at offset {} of the log {log:?}; a log's entries must follow its \
             line, in order",
            awaited.start
        );
        Ok(())
    }
}
