use std::sync::Arc;

use percent_encoding::percent_decode_str;
use schemars::JsonSchema;
use serde::Deserialize;

use super::uplink::FileUplink;
use crate::{
    settings::{SettingError, Site, Size},
    uplink::{Uplink, UplinkSettings},
};

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// The size at which a new file is begun: 64 MiB if not given.
    rotate: Option<Size>,
    /// How many rotated files stay. All do if not given: they hold messages that the queue has let go of.
    keep: Option<usize>,
}

/// The path in a `file:` URL, which may be relative.
pub fn written_path(url: &str) -> String {
    let written = url.split_once(':').map_or("", |(_, rest)| rest);
    percent_decode_str(written.strip_prefix("//").unwrap_or(written)).decode_utf8_lossy().into()
}

impl UplinkSettings for Settings {
    fn build(self, site: &Site) -> Result<Arc<dyn Uplink>, SettingError> {
        let written = written_path(&site.written_url);
        let path = site.folder.join(&written);
        if written.is_empty() || written.ends_with('/') || path.is_dir() {
            return Err(SettingError::new(
                "url",
                "name a file, as in file:readings.jsonl or file:///var/log/readings.jsonl",
            ));
        }
        let rotate = self.rotate.unwrap_or(Size(64 << 20)).0;
        if rotate == 0 {
            return Err(SettingError::new("rotate", "give a size above zero"));
        }
        Ok(Arc::new(FileUplink { path, rotate, keep: self.keep, turn: Arc::default() }))
    }
}
