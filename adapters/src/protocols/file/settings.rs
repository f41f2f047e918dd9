use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::uplink::FileUplink;
use crate::api::{
    settings::{SettingError, Site, Size},
    uplink::{Uplink, UplinkSettings},
};

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct UplinkConfig {
    /// The size at which a new file is begun: 64 MiB if not given.
    rotate: Option<Size>,
    /// How many rotated files to keep. All if not given, since they hold messages that the queue has deleted.
    keep: Option<usize>,
}

impl UplinkSettings for UplinkConfig {
    fn build(self, site: &Site) -> Result<Arc<dyn Uplink>, SettingError> {
        let written = crate::api::settings::written_path(&site.written_url);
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
