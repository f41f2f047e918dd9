//! The owner of an uplink queue or a dead-letter queue: the part of the queue's name after its kind.

use std::fmt;

/// The names of listeners and uplinks have no colon.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Owner<'a> {
    /// `NAME`
    Uplink(&'a str),
    /// `LISTENER:STATION`: the commands that a train carries for a station.
    Station { listener: &'a str, station: &'a str },
    /// `listener:NAME`: messages from other gateways that nothing keeps.
    Listener(&'a str),
    /// `commands:UPLINK`: invalid commands.
    CommandsFrom(&'a str),
    /// `route:NAME`: messages that the route could not reshape.
    Route(&'a str),
}

impl<'a> Owner<'a> {
    /// Reads the owner of dead letters, or a name that an operator has typed.
    pub fn parse(text: &'a str) -> Self {
        match Self::of_backlog(text) {
            Self::Station { listener: "listener", station: name } => Self::Listener(name),
            Self::Station { listener: "commands", station: name } => Self::CommandsFrom(name),
            Self::Station { listener: "route", station: name } => Self::Route(name),
            other => other,
        }
    }

    /// Reads the owner of an uplink queue, where a handover listener may well be called `commands`.
    pub fn of_backlog(text: &'a str) -> Self {
        text.split_once(':').map_or(Self::Uplink(text), |(listener, station)| Self::Station { listener, station })
    }

    /// The handover listener and the station, for a queue of commands.
    pub fn station(self) -> Option<(&'a str, &'a str)> {
        if let Self::Station { listener, station } = self { Some((listener, station)) } else { None }
    }
}

impl fmt::Display for Owner<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Uplink(name) => f.write_str(name),
            Self::Station { listener, station } => write!(f, "{listener}:{station}"),
            Self::Listener(name) => write!(f, "listener:{name}"),
            Self::CommandsFrom(name) => write!(f, "commands:{name}"),
            Self::Route(name) => write!(f, "route:{name}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Owner;

    #[test]
    fn each_owner_reads_back_as_it_is_written() {
        let station = Owner::Station { listener: "stations", station: "km:142" };
        for owner in [Owner::Uplink("up"), station, Owner::Listener("a"), Owner::CommandsFrom("b"), Owner::Route("c")] {
            assert_eq!(Owner::parse(&owner.to_string()), owner);
        }
        assert_eq!(Owner::of_backlog("commands:km-142").station(), Some(("commands", "km-142")));
    }
}
