//! Whose fault an error is, by its SQLSTATE: the row's, the set-up's, or the connection's.

use std::error::Error as _;

use tokio_postgres::{Error, error::DbError};

use crate::{
    api::uplink::{Fault, Outage},
    common::{secrets::quote, text::describe},
    net::Remote,
};

/// For a statement that carries rows.
pub fn of_insert(error: Error) -> Fault {
    match error.as_db_error().filter(|said| blames_row(said)) {
        Some(said) => Fault::Rejected(words(said)),
        None => of_setup(error),
    }
}

/// For anything else. What an operator must mend on the server is a refusal.
pub fn of_setup(error: Error) -> Fault {
    let Some(said) = error.as_db_error() else {
        let io = error.source().and_then(|source| source.downcast_ref());
        return io.map_or_else(|| Fault::outage(quote(describe(&error).as_bytes())), Remote::fault);
    };
    let advice = match said.code().code() {
        "28P01" => return Fault::outage(format!("{}; check the user and the password", words(said))),
        "28000" => return Fault::outage(format!("{}; check the user, sslmode and pg_hba.conf", words(said))),
        "3D000" | "3F000" => "create it, or check its name",
        "42P01" => "create it, or set declare: true",
        "42501" => "grant the user INSERT on the table and SELECT on its key, and for declare CREATE on the schema",
        "42P10" => "give the table a unique index on exactly the columns in key",
        "25006" => "the server is a standby or read-only, so promote it or name the primary",
        "53100" => "make room on the server's disk",
        "55P03" => "another session holds a lock on the table",
        "23514" => "add a partition for it",
        code if ["42", "0A", "55"].iter().any(|class| code.starts_with(class)) => "check the table and columns",
        _ => return Fault::outage(words(said)),
    };
    Fault::Outage(Outage::refusal(format!("{}; {advice}", words(said))))
}

/// Whether a value could not be read as its column's type, which no constraint or trigger of the user's has decided.
pub fn is_bad_value(error: &Error) -> bool {
    error.code().is_some_and(|code| code.code().starts_with("22") || code.code() == "54001")
}

fn blames_row(said: &DbError) -> bool {
    // A missing partition has the code of a failed check.
    let lacks_partition = said.routine() == Some("ExecFindPartition");
    // Bad data, a constraint, a view's check, a limit on size or depth, and a trigger's own exception.
    !lacks_partition && ["22", "23", "44", "54", "P0001"].iter().any(|class| said.code().code().starts_with(class))
}

fn words(said: &DbError) -> String {
    format!("PostgreSQL says {} ({})", quote(said.message().as_bytes()), quote(said.code().code().as_bytes()))
}
