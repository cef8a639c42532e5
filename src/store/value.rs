//! The few value types that mean the same in SQLite and PostgreSQL.

use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::Row as _;
use sqlx::postgres::PgRow;
use sqlx::sqlite::SqliteRow;

use super::{Id, StoreError, Timestamp};

/// A bound value. PostgreSQL wants a type even for NULL.
#[derive(Debug, Clone)]
pub enum Arg {
    Bool(Option<bool>),
    Int(Option<i64>),
    Text(Option<String>),
    /// Stored as text.
    Id(Option<Id>),
    Bytes(Option<Vec<u8>>),
}

/// One row of a `bulk` statement.
macro_rules! args {
    ($($value:expr),+ $(,)?) => { vec![$($crate::store::Arg::from($value)),+] };
}
pub(crate) use args;

macro_rules! bindable {
    ($($type:ty => $variant:ident($convert:expr);)+) => {$(
        impl From<$type> for Arg {
            fn from(value: $type) -> Self {
                Some(value).into()
            }
        }
        impl From<Option<$type>> for Arg {
            fn from(value: Option<$type>) -> Self {
                Self::$variant(value.map($convert))
            }
        }
    )+};
}

bindable! {
    bool => Bool(std::convert::identity);
    i64 => Int(std::convert::identity);
    u32 => Int(i64::from);
    u64 => Int(|count| i64::try_from(count).unwrap_or(i64::MAX));
    usize => Int(|count| i64::try_from(count).unwrap_or(i64::MAX));
    Timestamp => Int(Timestamp::micros);
    String => Text(std::convert::identity);
    &str => Text(str::to_owned);
    Id => Id(std::convert::identity);
    Vec<u8> => Bytes(std::convert::identity);
    [u8; 32] => Bytes(Vec::from);
}

pub enum Row {
    Sqlite(SqliteRow),
    Postgres(PgRow),
}

impl Row {
    pub fn get<T: Column>(&self, name: &str) -> Result<T, StoreError> {
        T::read(self, name)?.ok_or_else(|| StoreError::Damaged(format!("{name} is null")))
    }

    pub fn optional<T: Column>(&self, name: &str) -> Result<Option<T>, StoreError> {
        T::read(self, name)
    }

    /// Reads a column of a stored type and converts it; a value that does not convert is damage.
    pub fn convert<Stored: Column, T>(
        &self,
        name: &str,
        convert: impl FnOnce(Stored) -> Option<T>,
    ) -> Result<Option<T>, StoreError> {
        let damaged = || StoreError::Damaged(format!("{name} holds an unexpected value"));
        Stored::read(self, name)?.map(|stored| convert(stored).ok_or_else(damaged)).transpose()
    }
}

pub trait Column: Sized {
    fn read(row: &Row, name: &str) -> Result<Option<Self>, StoreError>;
}

macro_rules! native_columns {
    ($($type:ty),+) => {$(
        impl Column for $type {
            fn read(row: &Row, name: &str) -> Result<Option<Self>, StoreError> {
                Ok(match row {
                    Row::Sqlite(row) => row.try_get(name)?,
                    Row::Postgres(row) => row.try_get(name)?,
                })
            }
        }
    )+};
}
native_columns!(bool, i64, String, Vec<u8>);

macro_rules! converted_columns {
    ($($type:ty: $convert:expr;)+) => {$(
        impl Column for $type {
            fn read(row: &Row, name: &str) -> Result<Option<Self>, StoreError> {
                row.convert(name, $convert)
            }
        }
    )+};
}
converted_columns! {
    u32: |number: i64| number.try_into().ok();
    u64: |number: i64| number.try_into().ok();
    Timestamp: Timestamp::from_micros;
    Id: |text: String| text.parse().ok();
}

/// Stores an enum under the names that `strum` gives its variants.
macro_rules! text_column {
    ($type:ty) => {
        impl From<$type> for $crate::store::Arg {
            fn from(value: $type) -> Self {
                <&'static str>::from(value).into()
            }
        }
        impl $crate::store::Column for $type {
            fn read(row: &$crate::store::Row, name: &str) -> Result<Option<Self>, $crate::store::StoreError> {
                row.convert(name, |text: String| text.parse().ok())
            }
        }
    };
}
pub(crate) use text_column;

/// A value kept as JSON text.
pub struct Json<T>(pub T);

impl<T: Serialize> From<Json<T>> for Arg {
    fn from(Json(value): Json<T>) -> Self {
        serde_json::to_string(&value).ok().into()
    }
}

impl<T: DeserializeOwned> Column for Json<T> {
    fn read(row: &Row, name: &str) -> Result<Option<Self>, StoreError> {
        row.convert(name, |text: String| serde_json::from_str(&text).ok().map(Json))
    }
}
