//! What can be done to the line. Some faults last through the next few, so that they come in combinations.

use rustix::process::Signal;

use super::line::Line;
use crate::support::{Mode, Process};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    PowerCut,
    Kill,
    Reload,
    ClockStep,
    FullDisk,
    FailingSyncs,
    SlowSyncs,
    CutLink,
    SilentLink,
    ServerRestart,
    /// The train leaves with whatever it has, and the other one comes.
    OtherTrain,
}

impl Fault {
    /// They are dealt from this, so that a short run has every kind, and a quarter of any run are power cuts.
    pub const DECK: [Self; 24] = {
        use Fault::*;
        [
            PowerCut,
            PowerCut,
            PowerCut,
            PowerCut,
            PowerCut,
            PowerCut,
            Kill,
            Kill,
            Reload,
            ClockStep,
            FullDisk,
            FullDisk,
            FailingSyncs,
            FailingSyncs,
            SlowSyncs,
            CutLink,
            CutLink,
            CutLink,
            SilentLink,
            SilentLink,
            ServerRestart,
            OtherTrain,
            OtherTrain,
            OtherTrain,
        ]
    };
}

pub enum Lasting {
    Filler(usize),
    /// strace, which tampers with a node's system calls.
    Tracer(usize, Process),
    Link(usize),
}

impl Line {
    /// `target` is any number. A fault that lasts ends before the `turns`-th after it. Returns what was done.
    pub fn inflict(&mut self, fault: Fault, target: usize, turns: usize) -> String {
        let (at, link) = (target % self.nodes.len(), target % (self.links.len() + self.radios.len()));
        let needs_process = matches!(fault, Fault::PowerCut | Fault::Kill | Fault::FailingSyncs | Fault::SlowSyncs);
        self.lasting.iter_mut().for_each(|(left, _)| *left -= 1);
        self.end(|(left, lasting)| {
            *left == 0 || (needs_process && matches!(lasting, Lasting::Tracer(traced, _) if *traced == at))
        });
        let (node, mut place) = (&mut self.nodes[at], None);
        let lasting = match fault {
            Fault::PowerCut | Fault::Kill => {
                assert!(!node.gateway.log().contains("panicked"), "{}", node.gateway.log());
                if fault == Fault::PowerCut {
                    node.disk.cut_power(&mut node.gateway);
                    // The cut can undo the removal of a filler.
                    if !self.lasting.iter().any(|(_, lasting)| matches!(lasting, Lasting::Filler(full) if *full == at))
                    {
                        node.disk.unfill();
                    }
                }
                node.gateway.restart();
                None
            }
            Fault::Reload => {
                node.gateway.reload();
                None
            }
            Fault::ClockStep => {
                node.gateway.write("clock.new", ["+400d", "-400d", "-3h", "+0"][target / 4 % 4]);
                std::fs::rename(node.gateway.path("clock.new"), node.gateway.path("clock")).unwrap();
                None
            }
            Fault::FullDisk => {
                node.disk.fill();
                Some(Lasting::Filler(at))
            }
            Fault::FailingSyncs => {
                Some(Lasting::Tracer(at, node.gateway.tamper("fdatasync,fsync", "error=EIO:when=1+2")))
            }
            Fault::SlowSyncs => Some(Lasting::Tracer(at, node.gateway.tamper("fdatasync,fsync", "delay_enter=200000"))),
            Fault::CutLink | Fault::SilentLink => {
                place = Some(self.set_link(link, if fault == Fault::CutLink { Mode::Down } else { Mode::Silent }));
                Some(Lasting::Link(link))
            }
            Fault::ServerRestart => {
                place = Some(["prosody", "libcoap"][target % 2]);
                self.servers[target % 2].kill();
                self.servers[target % 2].start();
                None
            }
            Fault::OtherTrain => {
                place = Some("the station");
                self.train_ports.reverse();
                self.radios[0].1.lead_to(self.train_ports[0]);
                None
            }
        };
        self.lasting.extend(lasting.map(|lasting| (turns, lasting)));
        format!("{fault:?} at {}", place.unwrap_or(self.nodes[at].name))
    }

    pub fn heal(&mut self) {
        self.end(|_| true);
    }

    fn end(&mut self, is_over: impl FnMut(&mut (usize, Lasting)) -> bool) {
        for (_, lasting) in self.lasting.extract_if(.., is_over).collect::<Vec<_>>() {
            match lasting {
                Lasting::Filler(at) => self.nodes[at].disk.unfill(),
                Lasting::Link(link) => _ = self.set_link(link, Mode::Pass),
                Lasting::Tracer(_, mut tracer) => {
                    tracer.signal(Signal::TERM);
                    tracer.finish();
                }
            }
        }
    }

    fn set_link(&self, link: usize, mode: Mode) -> &'static str {
        let wire = self.links.get(link).inspect(|(_, proxy)| proxy.set(mode)).map(|(name, _)| *name);
        wire.unwrap_or_else(|| {
            let (name, radio) = &self.radios[link - self.links.len()];
            radio.set(mode);
            name
        })
    }
}
