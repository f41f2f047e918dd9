//! MQTT over WebSocket as a byte stream. A packet may span frames, and a frame may hold many [MQTT-6.0.0-2].

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_tungstenite::{
    WebSocketStream, client_async_with_config,
    tungstenite::{ClientRequestBuilder, Error, Message, error::ProtocolError, protocol::WebSocketConfig},
};

use crate::{api::uplink::Fault, common::text::describe, net::Stream};

const MAX_FRAME_OUT: usize = 16 << 10;
/// Large, since a broker may put a whole packet in one frame, and an unreadable packet is redelivered for ever.
const MAX_FRAME_IN: usize = 80 << 20;

struct Frames {
    socket: WebSocketStream<Box<dyn Stream>>,
    unread: Bytes,
}

pub async fn upgrade(stream: Box<dyn Stream>, url: &http::Uri) -> Result<Box<dyn Stream>, Fault> {
    let request = ClientRequestBuilder::new(url.clone()).with_sub_protocol("mqtt");
    let config = WebSocketConfig::default()
        .read_buffer_size(16 << 10)
        .max_frame_size(Some(MAX_FRAME_IN))
        .max_message_size(Some(MAX_FRAME_IN));
    match client_async_with_config(request, stream, Some(config)).await {
        Ok((socket, _)) => Ok(Box::new(Frames { socket, unread: Bytes::new() })),
        Err(Error::Http(answer)) => Err(Fault::outage(format!(
            "the server answers {} and opens no WebSocket; check the path in the URL",
            answer.status()
        ))),
        Err(error) => Err(Fault::outage(format!("no WebSocket was opened: {}", describe(&error)))),
    }
}

fn io_error(error: Error) -> io::Error {
    match error {
        Error::Io(error) => error,
        Error::ConnectionClosed
        | Error::AlreadyClosed
        | Error::Protocol(ProtocolError::ResetWithoutClosingHandshake) => io::ErrorKind::ConnectionReset.into(),
        other => io::Error::other(other),
    }
}

impl AsyncRead for Frames {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, out: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        while self.unread.is_empty() {
            match ready!(self.socket.poll_next_unpin(context)).transpose().map_err(io_error)? {
                Some(Message::Binary(bytes)) => self.unread = bytes,
                Some(Message::Text(_)) => return Poll::Ready(Err(io::Error::other("a text frame, which is not MQTT"))),
                Some(Message::Close(_)) | None => return Poll::Ready(Ok(())),
                Some(_) => {}
            }
        }
        let len = self.unread.len().min(out.remaining());
        out.put_slice(&self.unread.split_to(len));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Frames {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        ready!(self.socket.poll_ready_unpin(context)).map_err(io_error)?;
        let len = bytes.len().min(MAX_FRAME_OUT);
        let sent = self.socket.start_send_unpin(Message::Binary(Bytes::copy_from_slice(&bytes[..len])));
        Poll::Ready(sent.map(|()| len).map_err(io_error))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket.poll_flush_unpin(context).map_err(io_error)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket.poll_close_unpin(context).map_err(io_error)
    }
}
