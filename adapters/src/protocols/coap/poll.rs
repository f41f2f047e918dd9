//! Polls or observes sensors that are CoAP servers, using the coap crate's client.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use coap::{UdpCoAPClient, client::ObserveMessage, request::RequestBuilder};
use coap_lite::{CoapOption, CoapRequest, MessageClass, Packet, RequestType, ResponseType};
use percent_encoding::percent_decode_str;
use tokio::{
    sync::{mpsc, oneshot},
    time::{MissedTickBehavior, timeout},
};
use url::Url;
use waystation_store::Hints;

use super::{formats, packet};
use crate::{
    api::{Draft, Ingress, access::Identity},
    common::text::describe,
};

/// Bounds one request with all its blocks and retransmissions.
const REQUEST_TIME: Duration = Duration::from_secs(60);
const RETRY_AFTER: Duration = Duration::from_secs(5);
const MAX_WAITING: usize = 1024;

#[derive(Debug, Clone)]
pub struct Sensor {
    pub url: Url,
    pub host: String,
    pub topic: String,
    /// The poll interval or, when observing, the silence after which the observation is registered again.
    pub every: Duration,
    pub observe: bool,
}

/// Cancels an observation on drop. The coap crate would otherwise keep it for ever.
struct Observation(Option<oneshot::Sender<ObserveMessage>>);

impl Drop for Observation {
    fn drop(&mut self) {
        self.0.take().map(|stop| stop.send(ObserveMessage::Terminate));
    }
}

impl Sensor {
    pub async fn run(self, ingress: Ingress) {
        let mut turns = tokio::time::interval(if self.observe { RETRY_AFTER.min(self.every) } else { self.every });
        turns.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut last = None;
        loop {
            turns.tick().await;
            let outcome =
                if self.observe { self.observe(&ingress, &mut last).await } else { self.poll(&ingress).await };
            if let Err(error) = outcome {
                ingress.warn(format_args!("sensor {}: {}", self.url, describe(&error)));
            }
        }
    }

    /// A new socket and a new token each time, so that a late reply is never taken for this request's.
    async fn prepare(&self) -> io::Result<(UdpCoAPClient, SocketAddr, CoapRequest<SocketAddr>)> {
        let found = tokio::net::lookup_host((self.host.as_str(), self.url.port().unwrap_or(5683))).await?;
        let address = found.min_by_key(SocketAddr::is_ipv6).ok_or(io::ErrorKind::AddrNotAvailable)?;
        let decoded = |text: &str| percent_decode_str(text).collect::<Vec<u8>>();
        let path = self
            .url
            .path()
            .split('/')
            .skip(1)
            .filter(|_| self.url.path() != "/")
            .map(|level| (CoapOption::UriPath, decoded(level)));
        let query = self
            .url
            .query()
            .into_iter()
            .flat_map(|query| query.split('&'))
            .map(|part| (CoapOption::UriQuery, decoded(part)));
        let mut request =
            RequestBuilder::new("", RequestType::Get).token(Some(crate::common::random::<8>().into())).build();
        request.message.clear_all_options();
        path.chain(query).for_each(|(option, value)| request.message.add_option(option, value));
        Ok((UdpCoAPClient::new(address).await?, address, request))
    }

    async fn poll(&self, ingress: &Ingress) -> io::Result<()> {
        let (client, address, request) = self.prepare().await?;
        let response = timeout(REQUEST_TIME, client.send(request)).await??;
        self.publish(ingress, address, response.message).await
    }

    async fn observe(&self, ingress: &Ingress, last: &mut Option<Vec<u8>>) -> io::Result<()> {
        let ((client, address, request), (tell, mut told)) = (self.prepare().await?, mpsc::channel(MAX_WAITING));
        let (log, url) = (ingress.clone(), Arc::new(self.url.clone()));
        let handler = move |notification| {
            if tell.try_send(notification).is_err_and(|error| matches!(error, mpsc::error::TrySendError::Full(_))) {
                log.warn(format_args!(
                    "sensor {url}: notifications come faster than the disk takes them, and some are lost"
                ));
            }
        };
        let _observation = Observation(Some(timeout(REQUEST_TIME, client.observe_with(request, handler)).await??));
        let mut sequence = None;
        while let Ok(Some(notification)) = timeout(self.every, told.recv()).await {
            let notification: Packet = notification?;
            let number = packet::uint(&notification, CoapOption::Observe);
            // A registration is answered with the current value, and a notification may come twice.
            let repeated = if sequence.is_none() {
                last.as_ref() == Some(&notification.payload)
            } else {
                number.is_some() && sequence == Some(number)
            };
            (sequence, *last) = (Some(number), Some(notification.payload.clone()));
            if !repeated {
                self.publish(ingress, address, notification).await?;
            }
        }
        Ok(())
    }

    async fn publish(&self, ingress: &Ingress, address: SocketAddr, response: Packet) -> io::Result<()> {
        if response.header.code != MessageClass::Response(ResponseType::Content) {
            return Err(io::Error::other(format!("it answered {}; check the path", response.header.code)));
        }
        let format = packet::uint(&response, CoapOption::ContentFormat).and_then(|format| u16::try_from(format).ok());
        let hints =
            Hints { qos: 1, content_type: format.map(|format| formats::media_type(format).into()), ..Hints::default() };
        let client = ingress.client("coap", Some(self.url.as_str()), Identity::CONFIGURED, address);
        // `submit` counts and logs any refusal.
        client.submit(vec![Draft::new(self.topic.as_str().into(), response.payload.into(), hints)]).await;
        Ok(())
    }
}
