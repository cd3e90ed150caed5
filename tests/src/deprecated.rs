//! The former names of the harness's items, so that tests written against a release keep compiling.

#![allow(missing_docs)]

use crate::{Checkpoint, Operation, Workload};

#[deprecated = "renamed to `Operation`"]
pub type Call<'a> = Operation<'a>;
#[deprecated = "renamed to `Checkpoint`"]
pub type Mark = Checkpoint;

impl Workload<'_> {
    #[deprecated = "renamed to `checkpoint`"]
    pub fn mark(&self) -> Checkpoint {
        self.checkpoint()
    }
}
