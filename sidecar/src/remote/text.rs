//! Asks a server to describe states and messages, which it need not be able to do.

use yolmt_core::algorithm::{Blob, plain_text};

use super::{
    MAX_BATCH_BYTES, RemoteError,
    connection::{CallFailure, Connection},
    convert,
};

/// Keeps a reply far below the longest that is accepted.
const MAX_BATCH_BLOBS: usize = 256;

pub(super) async fn ask(
    connection: &Connection,
    mut blobs: &[Blob],
) -> Result<Vec<Option<String>>, RemoteError> {
    let mut texts = Vec::with_capacity(blobs.len());
    while !blobs.is_empty() {
        let mut bytes = 0;
        let fitting = blobs.iter().take(MAX_BATCH_BLOBS).take_while(|blob| {
            bytes += blob.bytes().len();
            bytes <= MAX_BATCH_BYTES
        });
        let batch;
        (batch, blobs) = blobs.split_at(fitting.count().max(1));
        match connection.to_text(batch.iter().map(convert::blob_to_proto).collect()).await {
            Ok(reply) if reply.len() == batch.len() => {
                texts.extend(reply.iter().map(|text| (!text.is_empty()).then(|| plain_text(text))));
            }
            Err(CallFailure::TimedOut) => return Err(RemoteError::Silent(connection.timeout)),
            Err(CallFailure::Broken) => return Err(RemoteError::Broken),
            _ => texts.resize(texts.len() + batch.len(), None),
        }
    }
    Ok(texts)
}
