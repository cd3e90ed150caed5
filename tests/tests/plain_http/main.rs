//! Calls over plain HTTP, made with curl.

mod calls;
mod curl;
mod guards;
