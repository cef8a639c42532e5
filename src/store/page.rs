use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// Which part of a list a client wants. Lists are ordered by id, which is by age.
#[derive(Debug, Clone, Copy, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Page {
    #[schemars(range(min = 1, max = Page::MAX_LIMIT))]
    pub limit: u32,
    /// The last id of the page before.
    pub after: Option<Uuid>,
    pub order: Order,
}

#[derive(Debug, Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Order {
    Asc,
    Desc,
}

impl Page {
    pub const MAX_LIMIT: u32 = 1000;
}

impl Default for Page {
    fn default() -> Self {
        Self { limit: 100, after: None, order: Order::Asc }
    }
}

#[derive(Debug, Serialize, JsonSchema)]
#[schemars(inline)]
#[serde(tag = "object", rename = "list")]
pub struct List<T> {
    pub data: Vec<T>,
    pub has_more: bool,
}

impl<T> List<T> {
    pub fn whole(data: Vec<T>) -> Self {
        Self { data, has_more: false }
    }

    /// `rows` was fetched with room for one more than the page holds.
    pub fn page_of(mut rows: Vec<T>, page: Page) -> Self {
        let has_more = rows.len() > page.limit as usize;
        rows.truncate(page.limit as usize);
        Self { data: rows, has_more }
    }

    pub fn try_map<U, E>(self, convert: impl FnMut(&T) -> Result<U, E>) -> Result<List<U>, E> {
        Ok(List { data: self.data.iter().map(convert).collect::<Result<_, _>>()?, has_more: self.has_more })
    }
}
