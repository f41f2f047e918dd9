//! An element that is read within bounds. Anyone with a JID can send us one, and the tree is built by recursion.

use tokio_xmpp::minidom::Element;
use xso::{
    Context, FromEventsBuilder, FromXml,
    error::{Error, FromEventsError},
    exports::rxml::{AttrMap, Event, QName},
};

const MAX_DEPTH: usize = 16;
/// By default, servers forward stanzas of up to a quarter of this size.
const MAX_BYTES: usize = 1 << 20;

#[derive(Debug)]
pub struct Bounded {
    pub element: Element,
    /// False if part of the element exceeded a limit and was dropped.
    pub is_whole: bool,
}

pub struct Builder {
    inner: <Element as FromXml>::Builder,
    bytes: usize,
    /// Open elements that are kept, and those inside them that are not.
    kept: usize,
    skipped: usize,
    is_whole: bool,
}

impl FromXml for Bounded {
    type Builder = Builder;

    fn from_events(name: QName, attributes: AttrMap, context: &Context<'_>) -> Result<Builder, FromEventsError> {
        Ok(Builder {
            inner: Element::from_events(name, attributes, context)?,
            bytes: 0,
            kept: 1,
            skipped: 0,
            is_whole: true,
        })
    }
}

impl FromEventsBuilder for Builder {
    type Output = Bounded;

    fn feed(&mut self, event: Event, context: &Context<'_>) -> Result<Option<Bounded>, Error> {
        self.bytes = self.bytes.saturating_add(event.metrics().len());
        let is_over = self.skipped > 0 || self.bytes > MAX_BYTES;
        match event {
            Event::StartElement(..) if is_over || self.kept == MAX_DEPTH => {
                (self.skipped, self.is_whole) = (self.skipped + 1, false)
            }
            Event::EndElement(_) if self.skipped > 0 => self.skipped -= 1,
            Event::Text(..) if is_over => self.is_whole = false,
            _ => {
                self.kept += usize::from(matches!(event, Event::StartElement(..)));
                self.kept -= usize::from(matches!(event, Event::EndElement(_)));
                return Ok(self
                    .inner
                    .feed(event, context)?
                    .map(|element| Bounded { element, is_whole: self.is_whole }));
            }
        }
        Ok(None)
    }
}
