//! The generated stubs of a member's services, which share one connection.

use tonic::transport::Channel;
use yolmt_proto::v1::{
    consensus_service_client::ConsensusServiceClient, key_service_client::KeyServiceClient,
    lock_service_client::LockServiceClient, log_service_client::LogServiceClient,
};

pub(crate) type Stub = ConsensusServiceClient<Channel>;
pub(crate) type KeyStub = KeyServiceClient<Channel>;
pub(crate) type LockStub = LockServiceClient<Channel>;
pub(crate) type LogStub = LogServiceClient<Channel>;

pub(crate) trait Service {
    fn over(channel: Channel) -> Self;
}

impl Service for Channel {
    fn over(channel: Channel) -> Self {
        channel
    }
}

macro_rules! services {
    ($($stub:ty),*) => {$(
        impl Service for $stub {
            fn over(channel: Channel) -> Self {
                Self::new(channel)
            }
        }
    )*};
}

services!(Stub, KeyStub, LockStub, LogStub);
