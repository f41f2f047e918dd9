//! A real ejabberd, with the accounts and ports that [`super::prosody`] has. It is no Erlang node, so it needs no epmd.

use super::{server::Server, wait_until};

/// It switches user, so it is only read, for where the package keeps its code.
pub const CONTROL: &str = "/usr/sbin/ejabberdctl";
/// How many messages an offline account keeps.
pub const OFFLINE_STORE: usize = 10;

const CONFIG: &str = "
hosts: [localhost]
loglevel: warning
acme: { auto: false }
certfiles: [FOLDER/certs/localhost.pem, FOLDER/certs/localhost.key]
listen: [{ port: PORT1, ip: 127.0.0.1, module: ejabberd_c2s, starttls: true }]
shaper_rules: { max_user_offline_messages: LIMIT }
modules: { mod_offline: {}, mod_ping: {}, mod_roster: {}, mod_stream_mgmt: {} }
";

pub fn start() -> Server {
    let script = std::fs::read_to_string(CONTROL).unwrap();
    let libraries = script.lines().find(|line| line.starts_with("ERL_LIBS=")).unwrap().replace('\'', "");
    let accounts = ["gateway", "cloud"]
        .map(|user| format!(r#"ok=ejabberd_auth:try_register(<<"{user}">>,<<"localhost">>,<<"secret">>)"#));
    let line = format!(
        "env -C FOLDER HOME=FOLDER {libraries} EJABBERD_CONFIG_PATH=FOLDER/ejabberd.yml EJABBERD_LOG_PATH=FOLDER/log \
         erl +sbwt none -noinput -mnesia dir \"FOLDER/data\" -s ejabberd -eval {},io:write(registered) \
         -extra FOLDER/ejabberd.yml",
        accounts.join(",")
    );
    let server = Server::prepare(&line, &CONFIG.replace("LIMIT", &OFFLINE_STORE.to_string())).started();
    wait_until("ejabberd's accounts", || server.output().contains("registered"));
    server
}
