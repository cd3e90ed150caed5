//! Opens connections to one address.

use std::time::Duration;

use hyper_util::client::legacy::connect::{HttpConnector, dns::Name};
use tonic::transport::{self, Channel};

use crate::resolver::resolve;

/// For TCP, and again for TLS. It does not cover the name's look-up, which may take longer.
pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a name's last addresses stand in while the name service is slow or down. No longer,
/// since an old address may have been given to another host.
const MAX_ADDRESS_AGE: Duration = Duration::from_secs(30);

/// Which of a name's addresses is tried first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Order {
    System,
    Random,
}

pub(crate) struct Dialer(pub(crate) transport::Endpoint);

impl Dialer {
    /// Connects when a call needs it, and again whenever the connection has closed.
    pub(crate) fn channel(&self, order: Order) -> Channel {
        let resolver = tower::service_fn(move |name: Name| async move {
            // The connector fills in the port.
            let mut addresses = resolve(&format!("{name}:0"), MAX_ADDRESS_AGE).await?;
            if order == Order::Random {
                fastrand::shuffle(&mut addresses);
            }
            std::io::Result::Ok(addresses.into_iter())
        });
        let mut connector = HttpConnector::new_with_resolver(resolver);
        connector.enforce_http(false);
        connector.set_nodelay(true);
        connector.set_connect_timeout(Some(CONNECT_TIMEOUT));
        self.0.connect_with_connector_lazy(connector)
    }

    /// A failure is left for the next call to meet and report.
    pub(crate) async fn resolve_name(&self) {
        if let Some(authority) = self.0.uri().authority() {
            let _ = resolve(authority.as_str(), MAX_ADDRESS_AGE).await;
        }
    }

    pub(crate) fn uses_tls(&self) -> bool {
        self.0.uri().scheme_str() == Some("https")
    }
}
