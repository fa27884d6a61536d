//! The database's format has a version, which is the number of these steps that it has had.
//!
//! A step never changes once it is released. Add another.

use sqlx::{AnyConnection, Executor};

use crate::database::{Access, Database, StoreError};

/// For SQLite, and for PostgreSQL.
const STEPS: &[[&str; 2]] = &[
    [include_str!("../migrations/sqlite/1-audit.sql"), include_str!("../migrations/postgres/1-audit.sql")],
    [include_str!("../migrations/sqlite/2-vault.sql"), include_str!("../migrations/postgres/2-vault.sql")],
    [include_str!("../migrations/sqlite/3-ledger.sql"), include_str!("../migrations/postgres/3-ledger.sql")],
    [include_str!("../migrations/sqlite/4-rules.sql"), include_str!("../migrations/postgres/4-rules.sql")],
];

/// Gives the format that it has now.
pub(crate) async fn apply(database: &mut Database, access: Access) -> Result<usize, StoreError> {
    let (begin, is_sqlite) = (database.exclusive_begin(), database.is_sqlite);
    let mut found = database.run(async |connection| version(connection, is_sqlite).await).await?;
    if found < STEPS.len() && access == Access::Write {
        let migrate = async |connection: &mut AnyConnection| {
            connection.execute(begin).await?;
            connection
                .execute("CREATE TABLE IF NOT EXISTS schema_version (version BIGINT PRIMARY KEY)")
                .await?;
            // Another process may have been first.
            let found = version(connection, is_sqlite).await?;
            for (number, step) in (1i64..).zip(STEPS).skip(found) {
                connection.execute(step[usize::from(!is_sqlite)]).await?;
                sqlx::query("INSERT INTO schema_version VALUES ($1)")
                    .bind(number)
                    .execute(&mut *connection)
                    .await?;
            }
            connection.execute("COMMIT").await?;
            Ok(found.max(STEPS.len()))
        };
        found = database.run(migrate).await?;
    }
    let (name, known) = (database.name(), STEPS.len());
    match found {
        0 => Err(StoreError(format!(
            "the database {name} holds nothing of Tollhouse's; name the gateway's configuration with `-c`"
        ))),
        // Whatever reads an older one takes a table that it lacks for empty.
        _ if found <= known => Ok(found),
        _ => Err(StoreError(format!(
            "the database {name} was written by a newer release: it has format {found}, and this one reads up to {known}; \
             upgrade Tollhouse, or name another database in `storage.database`"
        ))),
    }
}

async fn version(connection: &mut AnyConnection, is_sqlite: bool) -> sqlx::Result<usize> {
    let tables = if is_sqlite {
        "SELECT count(*) FROM sqlite_master WHERE name = 'schema_version'"
    } else {
        "SELECT count(*) FROM pg_tables WHERE tablename = 'schema_version' AND schemaname = current_schema()"
    };
    if sqlx::query_scalar::<_, i64>(tables).fetch_one(&mut *connection).await? == 0 {
        return Ok(0);
    }
    let version: i64 = sqlx::query_scalar("SELECT coalesce(max(version), 0) FROM schema_version")
        .fetch_one(connection)
        .await?;
    Ok(version.try_into().unwrap_or(usize::MAX))
}
