use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{
    files::{Folder, stays_inside},
    uplink::FolderUplink,
};
use crate::{
    api::{
        settings::{SettingError, Site, written_path},
        uplink::{Uplink, UplinkSettings},
    },
    common::expr::{Place, Template},
};

const NAME: &str = "{{ origin }}/{{ topic }}/{{ id }}";

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct UplinkConfig {
    /// A template for each file's path in the folder. `{{ origin }}/{{ topic }}/{{ id }}` if not given.
    name: Option<String>,
}

impl UplinkSettings for UplinkConfig {
    fn build(self, site: &Site) -> Result<Arc<dyn Uplink>, SettingError> {
        let written = written_path(&site.written_url);
        if written.is_empty() {
            return Err(SettingError::new("url", "name a folder, as in folder:images or folder:///srv/images"));
        }
        let text = self.name.as_deref().unwrap_or(NAME);
        let name = Template::for_uplink(text, Place::FilePath).map_err(|fault| SettingError::new("name", fault))?;
        if !stays_inside(text) {
            let fault = format!("no part of it may be empty or start with a dot; write it like {NAME:?}");
            return Err(SettingError::new("name", fault));
        }
        let folder = Folder { root: site.folder.join(written), name };
        Ok(Arc::new(FolderUplink { folder: Arc::new(folder), turn: Arc::default() }))
    }
}
