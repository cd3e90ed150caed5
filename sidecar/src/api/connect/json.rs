//! Between protobuf's JSON mapping and its binary form, for any message.

use bytes::Bytes;
use prost::Message;
use prost_reflect::{DynamicMessage, MessageDescriptor, SerializeOptions};
use tonic::Status;

use crate::api::status::shortened;

/// Several times what the largest batch has. Parsed, each value takes far more memory than its
/// text, so 6 MiB of `{},` would take hundreds before a handler could refuse them.
const MAX_VALUES: usize = 32_768;

/// Unknown fields are refused: without its misspelt `value`, a proposal would decide the empty
/// value for ever, and a write would lose its condition.
pub fn to_message(descriptor: MessageDescriptor, text: &[u8]) -> Result<Vec<u8>, Status> {
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
    if text.trim_ascii().is_empty() {
        return Ok(Vec::new());
    }
    if count_values(text) > MAX_VALUES {
        return Err(Status::invalid_argument(format!(
            "the JSON holds more than {MAX_VALUES} values, the limit; split the call"
        )));
    }
    let mut parser = serde_json::Deserializer::from_slice(text);
    let parsed = DynamicMessage::deserialize(descriptor.clone(), &mut parser);
    match parsed.and_then(|message| parser.end().map(|()| message)) {
        Ok(message) => Ok(message.encode_to_vec()),
        Err(error) => {
            let name = descriptor.full_name();
            Err(Status::invalid_argument(shortened(format!(
                "the body is not a {name} in JSON: {error}"
            ))))
        }
    }
}

/// Fields at their defaults are written too, so that a script finds `"chosen":false`.
pub fn from_message(descriptor: MessageDescriptor, message: Bytes) -> Result<Vec<u8>, Status> {
    let message = DynamicMessage::decode(descriptor, message)
        .map_err(|error| Status::internal(error.to_string()))?;
    let mut writer = serde_json::Serializer::new(Vec::new());
    message
        .serialize_with_options(&mut writer, &SerializeOptions::new().skip_default_fields(false))
        .map_err(|error| Status::internal(error.to_string()))?;
    let mut text = writer.into_inner();
    text.push(b'\n');
    text.shrink_to_fit();
    Ok(text)
}

/// At least as many as the objects and arrays of `text` hold. Counting takes no memory.
fn count_values(text: &[u8]) -> usize {
    let (mut bytes, mut is_quoted, mut count) = (text.iter(), false, 0);
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => is_quoted = !is_quoted,
            b'\\' if is_quoted => _ = bytes.next(),
            b',' | b'[' | b'{' if !is_quoted => count += 1,
            _ => {}
        }
    }
    count
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn punctuation_in_strings_is_no_value() {
        assert_eq!(count_values(br#"{"a,[{":"\",\\","b":[1,2]}"#), 4);
    }
}
