//! Connects and logs in to a server (RFC 6120), and wraps the resulting XML stream.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::{Sink, StreamExt};
use sasl::common::{ChannelBinding, Credentials};
use tokio::io::BufStream;
use tokio_xmpp::{
    jid::Jid,
    minidom::Element,
    parsers::{ns, stream_features::StreamFeatures},
    xmlstream::{PendingFeaturesRecv, ReadError, StreamHeader, Timeouts, XmlStream, initiate_stream},
};
use xso::FromXml;

use super::{bounded::Bounded, shortener::Shortener, stanzas};
use crate::{
    api::uplink::Fault,
    net::{Framed, Remote, Stream},
};

/// After `read_timeout` of silence we ping, and the server has `response_timeout` to answer.
const TIMEOUTS: Timeouts =
    Timeouts { read_timeout: Duration::from_secs(60), response_timeout: Duration::from_secs(120) };

type Io = BufStream<Shortener>;

pub struct Account {
    pub remote: Remote,
    pub security: Security,
    pub jid: Jid,
    pub user: String,
    pub password: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Security {
    Direct,
    StartTls,
    /// Only on loopback.
    IfOffered,
    None,
}

pub struct Wire(pub Framed<Elements, Element>);

/// The XML stream as a sink of owned elements.
pub struct Elements(XmlStream<Io, Bounded>);

pub enum Turn {
    Heard(Bounded),
    /// The output has become empty.
    Written,
    /// The server has said nothing for a while.
    Quiet,
}

impl Account {
    /// Also returns whether the server has stream management.
    pub async fn log_in(&self) -> Result<(Wire, bool), Fault> {
        let (socket, domain) = (crate::net::Counted::new(self.remote.dial().await?), self.jid.domain().as_str());
        // The certificate is the domain's, whichever host serves it (section 13.7.2.1).
        let io: Box<dyn Stream> = match self.security {
            Security::Direct => self.remote.secure(socket, domain).await?,
            _ => Box::new(socket),
        };
        let (mut offered, mut stream) = features(self.open(io).await?).await?;
        match (self.security, offered.can_starttls()) {
            (Security::StartTls | Security::IfOffered, true) => {
                let plain = start_tls(stream).await?;
                (offered, stream) = features(self.open(self.remote.secure(plain, domain).await?).await?).await?;
            }
            (Security::StartTls, false) => {
                return Err(Fault::outage(
                    "the server offers no STARTTLS; give it a certificate, or set starttls: false",
                ));
            }
            _ => {}
        }
        // tokio-xmpp would otherwise fall back to an anonymous login.
        offered.sasl_mechanisms.remove("ANONYMOUS");
        let login = Credentials::default().with_username(&self.user).with_password(&self.password);
        let admitted =
            tokio_xmpp::client_login(stream, offered.sasl_mechanisms, login.with_channel_binding(ChannelBinding::None));
        let restarted = admitted.await.map_err(|error| match error {
            tokio_xmpp::Error::Auth(cause) => {
                Fault::outage(format!("the login is refused: {cause}; check jid and password"))
            }
            tokio_xmpp::Error::Io(error) => Remote::fault(&error),
            other => Fault::outage(other),
        })?;
        let pending = restarted.send_header(self.header()).await.map_err(|error| Remote::fault(&error))?;
        let (offered, stream) = features(pending).await?;
        Ok((Wire(Framed::new(Elements(stream))), offered.stream_management.is_some()))
    }

    fn header(&self) -> StreamHeader<'_> {
        StreamHeader { to: Some(self.jid.domain().as_str().into()), from: None, id: None }
    }

    async fn open(&self, io: Box<dyn Stream>) -> Result<PendingFeaturesRecv<Io>, Fault> {
        let opened =
            initiate_stream(BufStream::new(Shortener::new(io)), ns::JABBER_CLIENT, self.header(), TIMEOUTS).await;
        opened.map_err(|error| Fault::outage(format!("no XMPP stream was opened: {}", Remote::fault(&error))))
    }
}

async fn features<T: FromXml>(pending: PendingFeaturesRecv<Io>) -> Result<(StreamFeatures, XmlStream<Io, T>), Fault> {
    pending.recv_features().await.map_err(|error| Fault::outage(format!("{error}; check the domain of jid")))
}

async fn start_tls(mut stream: tokio_xmpp::xmlstream::XmppStream<Io>) -> Result<Box<dyn Stream>, Fault> {
    use tokio_xmpp::{
        parsers::starttls::Nonza,
        xmlstream::{FallibleStreamElement, XmppStreamElement},
    };
    let sent = futures_util::SinkExt::send(&mut stream, &Element::bare("starttls", ns::TLS)).await;
    sent.map_err(|error| Remote::fault(&error))?;
    match stream.next().await {
        // Any plaintext that followed `<proceed/>` is discarded with the buffer.
        Some(Ok(FallibleStreamElement::Ok(XmppStreamElement::Starttls(Nonza::Proceed(_))))) => {
            Ok(stream.into_inner().into_inner().stream)
        }
        _ => Err(Fault::outage("the server does not go on to TLS")),
    }
}

impl Wire {
    /// Writes and reads at once. A stream error is a fault. It is safe to cancel.
    pub async fn turn(&mut self, reading: bool) -> Result<Turn, Fault> {
        match self.0.turn(reading).await {
            None => Ok(Turn::Written),
            Some(Some(Ok(heard))) if heard.element.is("error", ns::STREAM) => {
                Err(stanzas::stream_fault(&heard.element))
            }
            Some(Some(Ok(heard))) => Ok(Turn::Heard(heard)),
            Some(Some(Err(ReadError::SoftTimeout))) => Ok(Turn::Quiet),
            Some(Some(Err(ReadError::HardError(error)))) if error.to_string().contains("eof") => {
                Err(Fault::outage("the server closed the connection"))
            }
            Some(Some(Err(ReadError::HardError(error)))) => Err(Remote::fault(&error)),
            Some(Some(Err(ReadError::ParseError(error)))) => Err(Fault::outage(error)),
            Some(Some(Err(ReadError::StreamFooterReceived)) | None) => {
                Err(Fault::outage("the server closed the stream"))
            }
        }
    }

    /// Sends a request, and discards every element until one `answers` it. Only for use before initial presence.
    pub async fn ask(&mut self, request: Element, answers: impl Fn(&Element) -> bool) -> Result<Element, Fault> {
        self.0.output.push_back(request);
        loop {
            match self.turn(true).await? {
                Turn::Heard(Bounded { element, .. }) if answers(&element) => return Ok(element),
                _ => {}
            }
        }
    }
}

impl futures_util::Stream for Elements {
    type Item = Result<Bounded, ReadError>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(context)
    }
}

impl Sink<Element> for Elements {
    type Error = io::Error;

    fn poll_ready(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Sink::<&Element>::poll_ready(Pin::new(&mut self.0), context)
    }

    fn start_send(mut self: Pin<&mut Self>, element: Element) -> io::Result<()> {
        Pin::new(&mut self.0).start_send(&element)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Sink::<&Element>::poll_flush(Pin::new(&mut self.0), context)
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Sink::<&Element>::poll_close(Pin::new(&mut self.0), context)
    }
}
