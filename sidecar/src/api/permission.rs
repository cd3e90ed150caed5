//! Whether a caller may make its call for the names in the request.

use tokio::sync::oneshot;
use tonic::Status;

use super::{Rpc, status::shortened};
use crate::access::{Rights, Role};

/// A caller's right to an RPC for some names. Which names a call is about shows only once its
/// request is decoded, so each handler must check them.
pub struct Permission {
    rpc: Rpc,
    rights: Rights,
    watched: Option<oneshot::Sender<String>>,
}

impl Permission {
    /// Fails unless `rights` allow `rpc` for at least some names.
    pub fn new(rpc: Rpc, rights: Rights) -> Result<Self, Status> {
        let role = rights.highest_role();
        if role >= Some(rpc.role()) {
            return Ok(Self { rpc, rights, watched: None });
        }
        Err(Status::permission_denied(format!(
            "{} needs the {} role, but the caller has {}",
            rpc.name(),
            rpc.role(),
            describe(role)
        )))
    }

    /// Gets what is passed to [`check_watch`](Self::check_watch).
    pub fn watched(&mut self) -> oneshot::Receiver<String> {
        let (sender, receiver) = oneshot::channel();
        self.watched = Some(sender);
        receiver
    }

    pub fn rights(&self) -> &Rights {
        &self.rights
    }

    /// Checks a name, or a prefix and with it every name under it.
    pub fn check(&self, name: &str) -> Result<(), Status> {
        let role = self.rights.role_for(name);
        if role >= Some(self.rpc.role()) {
            return Ok(());
        }
        Err(Status::permission_denied(shortened(format!(
            "the caller's role is limited to a prefix: {} needs the {} role, but the caller has {} \
             for {name:?}",
            self.rpc.name(),
            self.rpc.role(),
            describe(role)
        ))))
    }

    /// Like [`check`](Self::check), and again whenever the roles are reloaded.
    pub fn check_watch(self, name: &str) -> Result<(), Status> {
        self.check(name)?;
        if let Some(watched) = self.watched {
            let _the_call_may_have_ended = watched.send(name.to_owned());
        }
        Ok(())
    }
}

fn describe(role: Option<Role>) -> String {
    role.map_or("no role".into(), |role| format!("the {role} role"))
}
