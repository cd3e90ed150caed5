//! Where a value comes from: an argument, a file or standard input.

use std::{
    ffi::OsString,
    fs::File,
    io::{self, Read},
    os::unix::ffi::OsStringExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use yolmt_core::limits::MAX_VALUE_BYTES;

// The value of a proposal or a key. A doc comment would replace the command's own help.
#[derive(clap::Args)]
pub struct Value {
    /// The value, up to 1 MiB; "-" reads it from standard input
    // Never optional: a script's unset variable must not decide whatever the input holds.
    #[arg(required_unless_present = "file", allow_negative_numbers = true)]
    value: Option<OsString>,
    /// Read the value from this file, byte for byte
    #[arg(long, short, conflicts_with = "value")]
    file: Option<PathBuf>,
}

impl Value {
    pub fn read(self) -> anyhow::Result<Vec<u8>> {
        value(self.value, self.file.as_deref())
    }
}

/// The bytes of the argument, or else of the file. A "-" for either means standard input.
pub fn value(argument: Option<OsString>, file: Option<&Path>) -> anyhow::Result<Vec<u8>> {
    match (argument, file) {
        (Some(value), _) if value != "-" => Ok(value.into_vec()),
        (_, Some(path)) if path != Path::new("-") => File::open(path)
            .map_err(anyhow::Error::from)
            .and_then(read_value)
            .with_context(|| format!("cannot use --file {}", path.display())),
        _ => read_value(io::stdin()).context("cannot use standard input"),
    }
}

fn read_value(source: impl Read) -> anyhow::Result<Vec<u8>> {
    let mut value = Vec::new();
    source.take(MAX_VALUE_BYTES as u64 + 1).read_to_end(&mut value)?;
    ensure!(value.len() <= MAX_VALUE_BYTES, "a value's limit is 1 MiB ({MAX_VALUE_BYTES} bytes)");
    Ok(value)
}
