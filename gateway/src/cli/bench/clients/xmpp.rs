//! XMPP, by the gateway's own uplink: a chat message to its own account, confirmed by stream management.
//! The payload is therefore in its envelope.

use std::sync::Arc;

use anyhow::{Context, bail};
use async_trait::async_trait;
use bytes::Bytes;
use serde_json::json;
use tokio::sync::OnceCell;
use waystation_adapters::{
    api::{
        settings::{Limits, Site},
        uplink::{Answer, Health, Link, UplinkContext, UplinkSettings},
    },
    engine::{
        broker::{Broker, Node},
        router::{Effects, Route, RouteContext, Router},
    },
    protocols::xmpp::UplinkConfig,
};
use waystation_store::{Fields, Options, Store, WhenFull, disk::RealDisk};

use super::{Device, Endpoint, failure, unique_name};

static BROKER: OnceCell<Arc<Broker>> = OnceCell::const_new();

pub struct Xmpp {
    link: Box<dyn Link>,
    topic: String,
    broker: Arc<Broker>,
}

struct NoRoutes;

impl Router for NoRoutes {
    fn route(&self, _: &Fields, _: &RouteContext<'_>, _: &mut Effects) -> Route {
        Route::default()
    }
}

/// An uplink needs a broker to pass commands to. No commands arrive here, so the store has no threads or files.
fn idle_broker() -> anyhow::Result<Arc<Broker>> {
    let folder = tempfile::tempdir()?;
    let store = Store::by_hand(RealDisk::open(folder.path())?, Options::new(1 << 20, WhenFull::Refuse))?;
    Ok(Broker::open(Node::new("bench"), store, Limits::default(), Arc::new(NoRoutes))?)
}

impl Xmpp {
    pub async fn connect(to: &Endpoint, topic: &str) -> anyhow::Result<Self> {
        let (user, password) = to.site.login().context("XMPP needs an account; write xmpp://USER:PASSWORD@DOMAIN")?;
        let account = format!("{user}@{}", to.site.host()?);
        let settings: UplinkConfig = serde_json::from_value(json!({
            "jid": format!("{account}/{}", unique_name()),
            "password": password,
            "to": account,
            "starttls": (!to.site.is_secure()).then_some(false),
            "tls": to.ca.as_ref().map(|ca| json!({ "ca": ca })),
        }))?;
        let url = format!("{}://{}", to.site.url.scheme(), to.address().await?).parse()?;
        let uplink = settings.build(&Site { url, ..to.site.clone() })?;
        let broker = Arc::clone(BROKER.get_or_try_init(async || idle_broker()).await?);
        let link = uplink.connect(&UplinkContext::new(&broker, "xmpp", Health::new("xmpp"))).await.map_err(failure)?;
        Ok(Self { link, topic: topic.into(), broker })
    }
}

#[async_trait]
impl Device for Xmpp {
    async fn send(&mut self, payload: &Bytes) -> anyhow::Result<()> {
        let (node, topic, payload) = (&self.broker.node, self.topic.as_str().into(), payload.clone());
        let (id, origin, time) = (node.run.next(0), node.name.clone(), (node.wall_clock)());
        self.link.send(vec![Fields { id, origin, time, topic, payload, ..Fields::default() }.into()]);
        match self.link.answer().await.map_err(failure)?.pop() {
            Some(Answer::Confirmed) => Ok(()),
            Some(Answer::Retry(outage)) => bail!("{}", outage.cause),
            Some(Answer::Rejected(reason)) => bail!("{reason}"),
            None => bail!("the server has not answered"),
        }
    }
}
