//! Exports one log. Each entry comes from whichever member holds it.

use std::{
    io::{self, BufRead, BufReader, BufWriter, Seek, Write},
    time::Duration,
};

use anyhow::{Context, ensure};
use tempfile::SpooledTempFile;
use tokio::time::sleep;
use yolmt_proto::backup::State;

use super::{chain_lines, framing::Framed, source::Source};
use crate::{cli::terminal::note, storage::LogRead};

/// A longer log waits in `$TMPDIR`.
const IN_MEMORY_BYTES: usize = 4 << 20;

/// A running member can learn a log's end a moment before the entries in front of it.
const COPY_PAUSE: Duration = Duration::from_millis(100);
const COPY_ATTEMPTS: usize = 30;

/// The lines of entries without a gap. They are held back, because the line before them names
/// their offsets, and a trim during the export can still move the first.
struct Run {
    state: State,
    lines: BufWriter<SpooledTempFile>,
}

/// Writes the log up to the end that `state` names. Returns false if it was retired meanwhile.
pub async fn export_log(
    sources: &[Source],
    state: &State,
    allows_gaps: bool,
    out: &mut Framed<impl Write>,
) -> anyhow::Result<bool> {
    let (log, end) = (&state.name, state.next_offset);
    let mut run = Run::new(state, state.first_offset);
    while run.state.next_offset < end {
        let offset = run.state.next_offset;
        match read_patiently(sources, log, offset).await? {
            None => return Ok(false),
            Some(LogRead::Trimmed(first)) => run = Run::new(state, first),
            Some(LogRead::Entries(entries)) if entries.is_empty() => {
                let gap = format!("the log {log:?} lacks its entries from offset {offset}");
                ensure!(
                    allows_gaps,
                    "{gap}; add a member that has them, or go on without them by --allow-partial \
                     or --salvage"
                );
                let resumed = end_of_gap(sources, log, offset, end).await?;
                note(format_args!("warning: {gap} to {}", resumed - 1));
                let before = std::mem::replace(&mut run, Run::new(state, resumed));
                if offset > before.state.first_offset {
                    before.finish(out)?;
                }
            }
            Some(LogRead::Entries(entries)) => {
                for (_, entry) in (offset..end).zip(entries) {
                    run.add(&entry).with_context(super::no_temporary_file)?;
                }
            }
        }
    }
    run.finish(out)?;
    Ok(true)
}

async fn end_of_gap(sources: &[Source], log: &str, start: u64, end: u64) -> anyhow::Result<u64> {
    for offset in start + 1..end {
        if !is_missing(&read(sources, log, offset).await?) {
            return Ok(offset);
        }
    }
    Ok(end)
}

async fn read_patiently(
    sources: &[Source],
    log: &str,
    offset: u64,
) -> anyhow::Result<Option<LogRead>> {
    let mut page = read(sources, log, offset).await?;
    for _ in 0..COPY_ATTEMPTS {
        if !is_missing(&page) || !sources.iter().any(Source::is_running) {
            break;
        }
        sleep(COPY_PAUSE).await;
        page = read(sources, log, offset).await?;
    }
    Ok(page)
}

/// Entries from the first source that has any. `None` if the log is retired.
async fn read(sources: &[Source], log: &str, offset: u64) -> anyhow::Result<Option<LogRead>> {
    let mut trimmed_to = None;
    for source in sources {
        match source.log_entries(log, offset).await? {
            Some(LogRead::Trimmed(first)) => trimmed_to = trimmed_to.max(Some(first)),
            page if is_missing(&page) => {}
            page => return Ok(page),
        }
    }
    Ok(Some(trimmed_to.map_or(LogRead::Entries(Vec::new()), LogRead::Trimmed)))
}

fn is_missing(page: &Option<LogRead>) -> bool {
    matches!(page, Some(LogRead::Entries(entries)) if entries.is_empty())
}

impl Run {
    fn new(state: &State, offset: u64) -> Self {
        let state = State { first_offset: offset, next_offset: offset, ..state.clone() };
        Self { state, lines: BufWriter::new(SpooledTempFile::new(IN_MEMORY_BYTES)) }
    }

    fn add(&mut self, entry: &[u8]) -> io::Result<()> {
        chain_lines::entry(&mut self.lines, &self.state.name, self.state.next_offset, entry)?;
        self.state.next_offset += 1;
        Ok(())
    }

    fn finish(self, out: &mut Framed<impl Write>) -> io::Result<()> {
        let mut lines = self.lines.into_inner()?;
        lines.rewind()?;
        let mut lines = BufReader::new(lines);
        out.line(|line| chain_lines::log(line, &self.state))?;
        for _ in self.state.first_offset..self.state.next_offset {
            out.line(|line| lines.read_until(b'\n', line).map(drop))?;
        }
        Ok(())
    }
}
