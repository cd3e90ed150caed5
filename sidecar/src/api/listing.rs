//! The listings of decisions, retirements and keys, a page at a time.

use base64::{Engine as _, prelude::BASE64_URL_SAFE_NO_PAD};
use bytes::Bytes;
use tonic::Status;
use yolmt_core::{Name, chain::Kind};
use yolmt_proto::v1::{
    ListDecisionsRequest, ListDecisionsResponse, ListKeysRequest, ListKeysResponse,
    ListRetirementsRequest, ListRetirementsResponse,
};

use super::{
    Request,
    backend::Backend,
    convert,
    status::{self, unreadable},
    wire::{self, decode},
};
use crate::{
    access::Rights,
    storage::{Page, Reader, StorageError},
};

const DEFAULT_PAGE_SIZE: u32 = 1000;
const MAX_PAGE_SIZE: u32 = 10_000;
pub const PAGE_BYTES: usize = 1 << 20;

/// How often one page of keys goes back to the store because deleted keys have left it short.
const MAX_SCANS: usize = 16;

pub async fn decisions(backend: &Backend, request: Request) -> Result<Bytes, Status> {
    let Request { message, account, permission } = request;
    let ListDecisionsRequest { prefix, page_size, page_token } = decode(message)?;
    status::check_prefix(&prefix)?;
    permission.check(&prefix)?;
    let (count, after) = (page_count(page_size)?, parse_token(&page_token, &prefix)?);
    backend.catch_up_and_settle().await?;
    backend
        .read(move |reader| {
            let page = reader
                .decisions(&prefix, after.as_deref(), count, PAGE_BYTES)
                .map_err(unreadable)?;
            let next_page_token = token(page.more, page.items.last().map(|last| &last.name));
            let decisions =
                page.items.into_iter().map(|it| convert::decision(&it.name, it.value)).collect();
            wire::encode(&ListDecisionsResponse { decisions, next_page_token }, &account, ())
        })
        .await
}

pub async fn retirements(backend: &Backend, request: Request) -> Result<Bytes, Status> {
    let Request { message, account, permission } = request;
    let ListRetirementsRequest { page_size, page_token } = decode(message)?;
    let (count, after) = (page_count(page_size)?, parse_token(&page_token, "")?);
    backend.catch_up_and_settle().await?;
    backend
        .read(move |reader| {
            let page = visible_retirements(reader, permission.rights(), after.as_deref(), count)
                .map_err(unreadable)?;
            let next_page_token = token(page.more, page.items.last());
            let prefixes = page.items.iter().map(|prefix| prefix.as_str().to_owned()).collect();
            wire::encode(&ListRetirementsResponse { prefixes, next_page_token }, &account, ())
        })
        .await
}

/// A page of the retired prefixes that close some name which `rights` apply to.
fn visible_retirements(
    reader: &Reader,
    rights: &Rights,
    after: Option<&str>,
    count: usize,
) -> Result<Page<Name>, StorageError> {
    if rights.role_for("").is_some() {
        return reader.retirements(after, count, PAGE_BYTES);
    }
    // They are all in memory, and `--max-retired-prefixes` limits them.
    let all = reader.retirements(after, usize::MAX, usize::MAX)?.items;
    let mut visible = all.into_iter().filter(|prefix| rights.overlap(prefix)).peekable();
    let (mut items, mut size_bytes) = (Vec::new(), 0);
    while let Some(prefix) = visible.next_if(|_| items.len() < count && size_bytes < PAGE_BYTES) {
        size_bytes += prefix.len();
        items.push(prefix);
    }
    Ok(Page { items, more: visible.peek().is_some() })
}

pub async fn keys(backend: &Backend, request: Request) -> Result<Bytes, Status> {
    let Request { message, account, permission } = request;
    let ListKeysRequest { prefix, page_size, page_token } = decode(message)?;
    status::check_prefix(&prefix)?;
    permission.check(&prefix)?;
    let (count, after) = (page_count(page_size)?, parse_token(&page_token, &prefix)?);
    backend.check_chain_support()?;
    backend.catch_up_and_settle().await?;
    backend
        .read(move |reader| {
            let page = existing_keys(reader, &prefix, after, count).map_err(unreadable)?;
            wire::encode(&page, &account, ())
        })
        .await
}

/// Among very many deleted keys, a page that is not the last can be short or empty.
fn existing_keys(
    reader: &Reader,
    prefix: &str,
    mut after: Option<Name>,
    count: usize,
) -> Result<ListKeysResponse, StorageError> {
    let (mut entries, mut size_bytes, mut deleted, mut more) = (Vec::new(), 0, 0, true);
    for _ in 0..MAX_SCANS {
        // Each scan expects as many deleted keys as all before it have met.
        let wanted = (count - entries.len() + deleted).min(MAX_PAGE_SIZE as usize);
        let page = reader.heads(Kind::Key, prefix, after.as_deref(), wanted, PAGE_BYTES)?;
        let mut heads = page.items.into_iter().peekable();
        while let Some(head) = heads.next_if(|_| entries.len() < count && size_bytes < PAGE_BYTES) {
            let name = after.insert(head.chain.name().clone());
            match head.version.key.filter(|state| state.value.is_some()) {
                Some(state) => {
                    let entry = convert::key_change(name, &state);
                    size_bytes += entry.key.len() + entry.value.len();
                    entries.push(entry);
                }
                None => deleted += 1,
            }
        }
        more = page.more || heads.peek().is_some();
        if !more || entries.len() == count || size_bytes >= PAGE_BYTES {
            break;
        }
    }
    Ok(ListKeysResponse { entries, next_page_token: token(more, after.as_ref()) })
}

pub fn page_count(page_size: u32) -> Result<usize, Status> {
    match page_size {
        0 => Ok(DEFAULT_PAGE_SIZE as usize),
        1..=MAX_PAGE_SIZE => Ok(page_size as usize),
        _ => Err(Status::invalid_argument(format!(
            "page_size is {page_size}, but the limit is {MAX_PAGE_SIZE}"
        ))),
    }
}

/// A page token is the page's last name, which means the same on every member.
pub fn token(more: bool, last: Option<&Name>) -> String {
    let last = last.filter(|_| more);
    last.map(|name| BASE64_URL_SAFE_NO_PAD.encode(name.as_bytes())).unwrap_or_default()
}

pub fn parse_token(token: &str, prefix: &str) -> Result<Option<Name>, Status> {
    if token.is_empty() {
        return Ok(None);
    }
    let bytes = BASE64_URL_SAFE_NO_PAD.decode(token).ok();
    let name = bytes.and_then(|bytes| Name::new(str::from_utf8(&bytes).ok()?).ok());
    match name.filter(|name| name.starts_with(prefix)) {
        None => Err(Status::invalid_argument("page_token is not from a page of this listing")),
        name => Ok(name),
    }
}
