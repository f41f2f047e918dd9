//! An uplink's or a path's `budget`.

use schemars::JsonSchema;
use serde::Deserialize;
use waystation_adapters::api::settings::Size;

use super::{error::Error, tree::Node};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct BudgetKeys {
    bytes: Size,
    per: Per,
    /// The part of `bytes` that only high priority may use.
    reserve: Option<Size>,
    /// The day of the month on which it renews. The first if not given.
    day: Option<u16>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Per {
    Day,
    Week,
    Month,
}

impl Per {
    pub fn name(self) -> &'static str {
        ["day", "week", "month"][self as usize]
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Plan {
    pub bytes: u64,
    pub reserve: u64,
    pub per: Per,
    pub day: i8,
}

pub fn read(entry: &Node) -> Result<Option<Plan>, Error> {
    let Some(BudgetKeys { bytes: Size(bytes), per, reserve, day }) = entry.get("budget").read()? else {
        return Ok(None);
    };
    let reserve = reserve.map_or(0, |size| size.0);
    if reserve > bytes || bytes == 0 {
        return Err(Error::at(
            entry.place_of("budget.bytes"),
            "this is zero, or below the reserve that is a part of it",
        ));
    }
    match day.map(i8::try_from) {
        None => Ok(Some(Plan { bytes, reserve, per, day: 1 })),
        Some(Ok(day @ 1..=31)) if per == Per::Month => Ok(Some(Plan { bytes, reserve, per, day })),
        Some(_) => Err(Error::at(entry.place_of("budget.day"), "this is a day from 1 to 31, and goes with per: month")),
    }
}
