//! The names that version 0.1.0 made public, under their paths of that release. Nothing in this crate uses them.

#[cfg(feature = "dtls")]
pub use crate::net::dtls;
pub use crate::{
    api::{Accepted, Acknowledgement as Receipt, Client, Draft, Ingress, ListenerStats, Presence, Refused, Verdict},
    common::{envelope, expr, random, settings, text, throttle, topic},
    net::tls,
};

pub mod access {
    pub use crate::{
        api::access::{Access, AccessSettings, Credentials, Denied, Guard, Identity, Proof, Right},
        engine::access::{LineError, passwords},
    };
}

pub mod broker {
    pub use crate::engine::{
        broker::{
            Attachment, Broker, BrokerStats, Burst, CommandQueueStatus as MailbagStatus, CommandQueues as Mailbags,
            ConnectError, ConnectOptions as Terms, Delivery, DeviceStatus, Ending, Feed, Grant, MAX_TAPS, Node,
            Outgoing, RetainHandling, SubscribeError, SubscribeOptions, Tap, TapMessage as Glimpse, Taps as Lookout,
            Will,
        },
        router::{Effects, Made, Route, RouteContext as Passage, Router, Undo},
    };
}

pub mod uplink {
    pub use crate::{
        api::uplink::{
            Answer, Command, Fault, Health, Inbox, Link, Outage, Outbox, State, Ticket, Uplink, UplinkContext as Home,
            UplinkSettings, Window, stamps,
        },
        common::{
            secrets::{self, quote},
            text::describe,
        },
        net::{Duplex, Framed, Proxy, Remote, SocketGuard as Plug, web},
    };
}

pub mod listener {
    use std::{io, net::SocketAddr, sync::Arc};

    use futures_util::future::BoxFuture;
    use schemars::JsonSchema;
    use serde::de::DeserializeOwned;
    use tokio_util::sync::CancellationToken;

    pub use crate::net::{
        Stream, Timer as Alarm,
        accept::{LoginDeadline as Probation, Peer, bind_udp},
    };
    use crate::{
        api::{
            Ingress, Running, Source, SourceSettings,
            access::Guard,
            settings::{SettingError, Site},
        },
        engine::contacts::ContactLog,
    };

    pub trait ListenerSettings: DeserializeOwned + JsonSchema {
        fn build(self, site: &Site) -> Result<Box<dyn Listener>, SettingError>;
    }

    pub trait Listener: Send + Sync {
        fn address(&self) -> SocketAddr;
        fn guard(&self) -> Guard;
        fn bind(&self, ingress: Ingress, stop: CancellationToken) -> io::Result<Bound>;
    }

    pub struct Bound {
        pub address: SocketAddr,
        pub logbook: Option<Arc<ContactLog>>,
        pub serve: BoxFuture<'static, ()>,
    }

    struct AsListener(Box<dyn Source>, SocketAddr);

    impl Listener for AsListener {
        fn address(&self) -> SocketAddr {
            self.1
        }

        fn guard(&self) -> Guard {
            self.0.guard()
        }

        fn bind(&self, ingress: Ingress, stop: CancellationToken) -> io::Result<Bound> {
            self.0.start(ingress, stop).map(|running| bound(running, self.1))
        }
    }

    impl<S: SourceSettings> ListenerSettings for S {
        fn build(self, site: &Site) -> Result<Box<dyn Listener>, SettingError> {
            let source = SourceSettings::build(self, site)?;
            let address = source.address().ok_or_else(|| SettingError::new("url", "this source has no port"))?;
            Ok(Box::new(AsListener(source, address)))
        }
    }

    fn bound(running: Running, address: SocketAddr) -> Bound {
        Bound { address: running.address.unwrap_or(address), logbook: running.contact_log, serve: running.work }
    }

    pub fn bind_tcp<F: Future<Output = ()> + Send + 'static>(
        address: SocketAddr,
        ingress: Ingress,
        stop: CancellationToken,
        serve: impl Fn(Box<dyn Stream>, Peer) -> F + Send + Sync + 'static,
    ) -> io::Result<Bound> {
        crate::net::accept::bind_tcp(address, ingress, stop, serve).map(|running| bound(running, address))
    }
}

#[cfg(feature = "amqp")]
pub mod amqp {
    pub use crate::protocols::amqp::{UplinkConfig as Settings, properties};
}

#[cfg(feature = "amqp10")]
pub mod amqp10 {
    pub use crate::protocols::amqp10::UplinkConfig as Settings;
}

#[cfg(feature = "coap")]
pub mod coap {
    pub use crate::protocols::coap::{ListenerConfig as Settings, UplinkConfig, packet};
}

#[cfg(feature = "file")]
pub mod file {
    pub use crate::{common::settings::written_path, protocols::file::UplinkConfig as Settings};
}

#[cfg(feature = "handover")]
pub mod handover {
    pub use crate::{
        common::clock::EARLIEST_TIME,
        engine::contacts::{ContactLog as Logbook, ContactStatus, CustodyStatus, HandoverStatus},
        protocols::handover::{Handover, Key, ListenerConfig, TimeSource, UplinkConfig},
    };
}

#[cfg(feature = "http")]
pub mod http {
    pub use crate::{
        api::events::Event,
        protocols::http::{ListenerConfig, UplinkConfig},
    };
}

#[cfg(feature = "mqtt")]
pub mod mqtt {
    pub use crate::protocols::mqtt::{ListenerConfig as Settings, UplinkConfig, codec, serve};

    impl codec::Connect {
        /// Writes the CONNECT of a simple sensor: MQTT 3.1.1, a clean session and no keep-alive.
        #[doc(hidden)]
        pub fn write_simple(out: &mut bytes::BytesMut, client_id: &str, login: Option<(&str, &str)>) {
            use codec::{Version, client::Hello};
            let login = login.map(|(user, password)| (user.into(), password.into()));
            Hello { client_id, ..Hello::clean(Version::V311, login.as_ref(), 0, 0) }.write(out);
        }
    }
}

#[cfg(feature = "mqtt-sn")]
pub mod mqtt_sn {
    pub use crate::protocols::mqtt_sn::{ListenerConfig as Settings, codec};
}

#[cfg(feature = "stomp")]
pub mod stomp {
    pub use crate::protocols::stomp::{UplinkConfig as Settings, codec};
}

#[cfg(feature = "websocket")]
pub mod websocket {
    pub use crate::protocols::websocket::UplinkConfig as Settings;
}

#[cfg(feature = "xmpp")]
pub mod xmpp {
    pub use crate::protocols::xmpp::UplinkConfig as Settings;
}
