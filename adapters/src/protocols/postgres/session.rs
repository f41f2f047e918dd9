//! Dialling, TLS, the login, and the session's settings.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_postgres::{Client, Config, NoTls};
use tokio_util::task::AbortOnDropHandle;

use super::errors;
use crate::{
    api::uplink::{Fault, UplinkContext},
    net::{Counted, Remote, Stream},
};

/// Its length, and the code that asks for TLS.
const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x2f];

/// Every value but `off` waits for the server's disk. It is set in any case, so that a reload of the server cannot
/// change it. Without the time-out, each reconnection would leave a backend behind that waits for the same lock.
const SETTINGS: &str = "SELECT current_setting('fsync'), set_config('lock_timeout', '10s', false), \
    set_config('synchronous_commit', coalesce(nullif(current_setting('synchronous_commit'), 'off'), 'on'), false)";

pub struct Server {
    pub remote: Remote,
    pub login: Config,
}

/// Runs the connection, and gives the reason for its end. Dropping it closes the socket.
pub type Driver = AbortOnDropHandle<Fault>;

impl Server {
    pub async fn log_in(&self, context: &UplinkContext) -> Result<(Client, Driver), Fault> {
        let (client, connection) = self.login.connect_raw(self.dial().await?, NoTls).await.map_err(errors::of_setup)?;
        let driver = AbortOnDropHandle::new(tokio::spawn(async move {
            connection.await.map_or_else(errors::of_setup, |()| Fault::outage("the server closed the connection"))
        }));
        let settings = client.query_typed_one(SETTINGS, &[]).await.map_err(errors::of_setup)?;
        if settings.try_get(0).is_ok_and(|fsync: &str| fsync == "off") {
            context.warn("the server has fsync = off, so a power cut there loses rows that it has confirmed");
        }
        Ok((client, driver))
    }

    async fn dial(&self) -> Result<Box<dyn Stream>, Fault> {
        let mut stream = Counted::new(self.remote.dial().await?);
        if self.remote.tls.is_some() {
            let asked = async {
                stream.write_all(&SSL_REQUEST).await?;
                stream.read_u8().await
            };
            if asked.await.map_err(|error| Remote::fault(&error))? != b'S' {
                return Err(Fault::outage("the server does not offer TLS; set ssl = on there"));
            }
        }
        self.remote.secure(stream, &self.remote.host).await
    }
}
