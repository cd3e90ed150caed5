//! Merges the members' keys, locks or logs. Any of them may be behind on any name.

use std::collections::VecDeque;

use anyhow::ensure;
use yolmt_core::chain::Kind;
use yolmt_proto::backup::State;

use super::source::Source;

pub struct NewestStates<'a> {
    kind: Kind,
    listings: Vec<Listing<'a>>,
}

struct Listing<'a> {
    source: &'a Source,
    page: VecDeque<State>,
    /// `None` after the last page.
    page_token: Option<String>,
}

impl<'a> NewestStates<'a> {
    pub fn new(sources: &'a [Source], kind: Kind) -> Self {
        let listing =
            |source| Listing { source, page: VecDeque::new(), page_token: Some(String::new()) };
        Self { kind, listings: sources.iter().map(listing).collect() }
    }

    /// The newest state of the next name.
    pub async fn next(&mut self) -> anyhow::Result<Option<State>> {
        for Listing { source, page, page_token } in &mut self.listings {
            while let Some(token) = page_token.take_if(|_| page.is_empty()) {
                let (states, next) = source.states(self.kind, token).await?;
                (*page, *page_token) = (states.into(), next);
            }
        }
        let names = self.listings.iter().filter_map(|it| Some(&it.page.front()?.name));
        let Some(name) = names.min().cloned() else { return Ok(None) };
        let mut copies = Vec::new();
        for listing in &mut self.listings {
            if listing.page.front().is_some_and(|state| state.name == name) {
                copies.extend(listing.page.pop_front().map(|it| (it, &listing.source.label)));
            }
        }
        copies.sort_by_key(|(state, _)| state.version);
        for ((state, one), (other, two)) in copies.iter().zip(&copies[1..]) {
            ensure!(
                state.version != other.version || state == other,
                "{one} and {two} differ on the {} {name:?}; are they of one cluster?",
                self.kind.as_str()
            );
        }
        Ok(copies.pop().map(|(state, _)| state))
    }
}
