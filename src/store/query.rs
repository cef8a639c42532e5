//! One query text, run on either database.

use std::borrow::Cow;
use std::fmt::Write;

use sqlx::{AssertSqlSafe, Encode, Type};
use uuid::fmt::Hyphenated;

use super::page::Order;
use super::{Arg, Database, Id, List, Page, Row, StoreError, Tx};

/// Each count of rows is a prepared statement, which SQLite keeps in this process's memory.
const ROWS_ON_SQLITE: usize = 32;
const ROWS_ON_POSTGRES: usize = 64;

pub enum Target<'a> {
    /// With the tenant whose rows alone it may see.
    Pool(&'a Database, Option<Id>),
    Tx(&'a mut Tx),
}

/// SQL is always the program's own text; every value is bound, as `$1`, `$2` and so on.
#[must_use]
pub struct Query<'a> {
    target: Target<'a>,
    sql: Cow<'static, str>,
    args: Vec<Arg>,
}

impl<'a> Query<'a> {
    pub(super) fn new(target: Target<'a>, sql: Cow<'static, str>) -> Self {
        Self { target, sql, args: Vec::new() }
    }

    pub fn bind(mut self, value: impl Into<Arg>) -> Self {
        self.args.push(value.into());
        self
    }

    pub fn bind_all(mut self, values: impl IntoIterator<Item = Arg>) -> Self {
        self.args.extend(values);
        self
    }

    /// Appends `AND {comparison} $n` when there is a value, so that each combination gets its own plan.
    pub fn and(mut self, comparison: &'static str, value: Option<impl Into<Arg>>) -> Self {
        let Some(value) = value else { return self };
        let _ = write!(self.sql.to_mut(), " AND {comparison} ${}", self.args.len() + 1);
        self.bind(value)
    }

    /// Appends `AND {column} IN (...)` when there is a list. An empty list matches nothing.
    pub fn and_in(mut self, column: &'static str, values: Option<impl IntoIterator<Item = impl Into<Arg>>>) -> Self {
        let Some(values) = values else { return self };
        let _ = write!(self.sql.to_mut(), " AND {column} IN (NULL");
        for value in values {
            self.args.push(value.into());
            let _ = write!(self.sql.to_mut(), ", ${}", self.args.len());
        }
        self.sql.to_mut().push(')');
        self
    }

    pub async fn page(self, id_column: &'static str, page: Page) -> Result<List<Row>, StoreError> {
        let (comparison, direction) = match page.order {
            Order::Asc => ('>', "ASC"),
            Order::Desc => ('<', "DESC"),
        };
        let mut query = self;
        if let Some(after) = page.after {
            query = query.bind(Id::from(after));
            let _ = write!(query.sql.to_mut(), " AND {id_column} {comparison} ${}", query.args.len());
        }
        query = query.bind(page.limit + 1);
        let _ = write!(query.sql.to_mut(), " ORDER BY {id_column} {direction} LIMIT ${}", query.args.len());
        Ok(List::page_of(query.all().await?, page))
    }

    pub async fn all(mut self) -> Result<Vec<Row>, StoreError> {
        self.target.fetch(self.sql, self.args).await
    }

    pub async fn optional(self) -> Result<Option<Row>, StoreError> {
        Ok(self.all().await?.into_iter().next())
    }

    pub async fn one(self) -> Result<Row, StoreError> {
        self.optional().await?.ok_or(StoreError::Database(sqlx::Error::RowNotFound))
    }

    /// The number of rows changed.
    pub async fn execute(self) -> Result<u64, StoreError> {
        let Self { target, sql, args } = self;
        Ok(match target {
            Target::Pool(..) => return Err(sqlx::Error::InvalidArgument("a write needs a transaction".into()).into()),
            Target::Tx(Tx::Sqlite(tx)) => prepare(sql, args)?.execute(&mut **tx).await?.rows_affected(),
            Target::Tx(Tx::Postgres(tx)) => prepare(sql, args)?.execute(&mut **tx).await?.rows_affected(),
        })
    }

    /// Runs the text with `{rows}` replaced by `(..), (..)`, in as many statements as the rows need.
    /// Values bound so far lead each row.
    pub async fn bulk(mut self, rows: Vec<Vec<Arg>>) -> Result<Vec<Row>, StoreError> {
        let numbered = matches!(self.target, Target::Pool(Database::Postgres(_), _) | Target::Tx(Tx::Postgres(_)));
        let most_rows = if numbered { ROWS_ON_POSTGRES } else { ROWS_ON_SQLITE };
        let width = self.args.len() + rows.first().map_or(0, Vec::len);
        let (mut rows, mut returned) = (rows.into_iter(), Vec::new());
        while rows.len() > 0 {
            let mut args = Vec::with_capacity(width * rows.len().min(most_rows));
            for row in rows.by_ref().take(most_rows) {
                args.extend_from_slice(&self.args);
                args.extend(row);
            }
            let tuples = placeholders(args.len(), width, numbered);
            returned.extend(self.target.fetch(self.sql.replace("{rows}", &tuples).into(), args).await?);
        }
        Ok(returned)
    }
}

/// SQLite looks each numbered parameter up in a list, which is quadratic, so it gets plain ones.
fn placeholders(count: usize, width: usize, numbered: bool) -> String {
    let firsts = (1..=count).step_by(width.max(1));
    let tuples = if numbered {
        let tuple = |first| Vec::from_iter((first..first + width).map(|place| format!("${place}"))).join(",");
        Vec::from_iter(firsts.map(tuple)).join("),(")
    } else {
        vec![vec!["?"; width].join(",").as_str(); firsts.count()].join("),(")
    };
    format!("({tuples})")
}

impl Target<'_> {
    async fn fetch(&mut self, sql: Cow<'static, str>, args: Vec<Arg>) -> Result<Vec<Row>, StoreError> {
        fn wrap<T>(rows: Vec<T>, variant: fn(T) -> Row) -> Vec<Row> {
            rows.into_iter().map(variant).collect()
        }
        Ok(match self {
            Self::Pool(Database::Sqlite { readers, .. }, _) => {
                wrap(prepare(sql, args)?.fetch_all(readers).await?, Row::Sqlite)
            }
            Self::Pool(Database::Postgres(walled), tenant) => {
                let mut tx = walled.begin(&walled.pool, *tenant).await?;
                let rows = prepare(sql, args)?.fetch_all(&mut *tx).await?;
                tx.commit().await?;
                wrap(rows, Row::Postgres)
            }
            Self::Tx(Tx::Sqlite(tx)) => wrap(prepare(sql, args)?.fetch_all(&mut **tx).await?, Row::Sqlite),
            Self::Tx(Tx::Postgres(tx)) => wrap(prepare(sql, args)?.fetch_all(&mut **tx).await?, Row::Postgres),
        })
    }
}

#[expect(clippy::disallowed_methods, reason = "the one place that talks to sqlx")]
fn prepare<DB>(
    sql: Cow<'static, str>,
    args: Vec<Arg>,
) -> Result<sqlx::query::Query<'static, DB, DB::Arguments>, StoreError>
where
    DB: sqlx::Database,
    for<'q> Option<bool>: Encode<'q, DB> + Type<DB>,
    for<'q> Option<i64>: Encode<'q, DB> + Type<DB>,
    for<'q> Option<String>: Encode<'q, DB> + Type<DB>,
    for<'q> Option<&'q str>: Encode<'q, DB> + Type<DB>,
    for<'q> Option<Vec<u8>>: Encode<'q, DB> + Type<DB>,
{
    args.into_iter().try_fold(sqlx::query(AssertSqlSafe(sql)), |query, arg| {
        Ok(match arg {
            // PostgreSQL cannot store it, and both databases must answer alike.
            Arg::Text(Some(text)) if text.contains('\0') => return Err(StoreError::Nul),
            Arg::Text(value) => query.bind(value),
            Arg::Id(Some(id)) => query.bind(Some(&*id.uuid().hyphenated().encode_lower(&mut [0; Hyphenated::LENGTH]))),
            Arg::Id(None) => query.bind(None::<&str>),
            Arg::Bool(value) => query.bind(value),
            Arg::Int(value) => query.bind(value),
            Arg::Bytes(value) => query.bind(value),
        })
    })
}
