//! Packs: declarations of business entities, and the tables that are made from them.

mod check;
mod columns;
mod declaration;
pub mod json_schema;
mod tables;
pub mod values;

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use indexmap::IndexMap;

pub use check::{OWN_FIELDS, WRITES};
pub use columns::{Column, Role};
pub use declaration::{Action, Entity, Field, Fields, Pack, Subject, Type};
pub use tables::OWN_COLUMNS;

use crate::access::{BuiltInRoles, Verb};
use crate::config::PacksConfig;
use crate::knowledge::extract::decode;
use crate::store::{Database, Query, Timestamp, sha256};

const BUILT_IN: [&str; 2] =
    [include_str!("../../config/packs/finance.toml"), include_str!("../../config/packs/equipment.toml")];
const BUILT_IN_NAMES: [&str; 2] = ["finance", "equipment"];
const STORED: &str = "SELECT declaration FROM plugins ORDER BY name";

/// Every pack that this installation has ever had: its records must stay readable when its file is gone.
pub struct Catalog {
    packs: IndexMap<String, Pack>,
}

impl Pack {
    fn parse(source: &str) -> Result<Self> {
        let mut pack: Self = toml::from_str(source)?;
        for (name, entity) in &mut pack.entities {
            (entity.name, entity.pack) = (name.clone(), pack.name.clone());
            entity.columns = Column::all_of(&entity.fields);
        }
        check::pack(&pack)?;
        Ok(Self { source: source.to_owned(), hash: hex::encode(sha256(source.as_bytes())), ..pack })
    }

    pub fn is_built_in(&self) -> bool {
        BUILT_IN_NAMES.contains(&self.name.as_str())
    }

    /// What it asks a tenant to grant.
    pub fn permissions(&self) -> BTreeSet<String> {
        let entities = || self.entities.values();
        let on_records = entities().flat_map(|entity| Verb::ALL.map(|verb| entity.permission(verb).to_string()));
        let channels = entities().flat_map(|entity| entity.actions.values()).flat_map(|action| &action.integrations);
        on_records.chain(channels.map(|channel| channel.grant())).collect()
    }
}

impl Catalog {
    /// Brings the tables up to the declarations. The catalog lasts as long as the process.
    pub async fn open(database: &Database, config: &PacksConfig) -> Result<&'static Self> {
        let mut offered = BUILT_IN.into_iter().map(Pack::parse).collect::<Result<Vec<_>>>()?;
        if let Some(folder) = &config.folder {
            offered.extend(read_folder(folder)?);
        }
        let mut tx = database.begin_schema_change().await?;
        let mut catalog = Self::read(tx.query(STORED)).await?;
        let mut changed = Vec::new();
        for pack in offered {
            let (name, version, old) = (pack.name.clone(), pack.version, catalog.packs.get(&pack.name));
            if let Some(old) = old.filter(|old| old.version >= version) {
                ensure!(
                    old.version == version,
                    "the pack {name} is at version {}, and cannot go back to {version}",
                    old.version
                );
                ensure!(old.hash == pack.hash, "the pack {name} has changed, so its version must be over {version}");
                continue;
            }
            catalog.check_names(&pack)?;
            let refused = || format!("version {version} of the pack {name} is refused, and nothing was changed");
            tables::build(&mut tx, &pack, old).await.with_context(refused)?;
            let sql = "INSERT INTO plugins (name, version, hash, trusted, declaration, updated_at) VALUES ($1, $2, $3, FALSE, $4, $5)
                ON CONFLICT (name) DO UPDATE SET version = $2, hash = $3, declaration = $4, updated_at = $5";
            let query = tx.query(sql).bind(name.as_str()).bind(version).bind(pack.hash.as_str());
            query.bind(pack.source.as_str()).bind(Timestamp::now()).execute().await?;
            changed.extend(pack.entities.values().map(Entity::table));
            catalog.packs.insert(name, pack);
        }
        if let Some(unknown) = config.trusted.iter().find(|name| !catalog.packs.contains_key(*name)) {
            anyhow::bail!("packs.trusted names {unknown}, and there is no such pack");
        }
        for pack in catalog.packs.values_mut() {
            pack.trusted = pack.is_built_in() || config.trusted.contains(&pack.name);
            let query = tx.query("UPDATE plugins SET trusted = $2 WHERE name = $1 AND trusted <> $2");
            query.bind(pack.name.as_str()).bind(pack.trusted).execute().await?;
        }
        catalog.roles()?;
        database.commit_schema_change(tx, &changed).await?;
        catalog.packs.sort_keys();
        Ok(Box::leak(Box::new(catalog)))
    }

    /// Gives an empty database the tables that another one has.
    pub async fn copy_tables(source: &Database, target: &Database) -> Result<()> {
        let (catalog, mut tx) = (Self::read(source.query(STORED)).await?, target.begin_schema_change().await?);
        for pack in catalog.packs() {
            tables::build(&mut tx, pack, None).await?;
        }
        Ok(target.commit_schema_change(tx, &Vec::from_iter(catalog.entities().map(Entity::table))).await?)
    }

    async fn read(stored: Query<'_>) -> Result<Self> {
        let mut packs = IndexMap::new();
        for row in stored.all().await? {
            let pack = Pack::parse(&row.get::<String>("declaration")?).context("a stored pack cannot be read")?;
            packs.insert(pack.name.clone(), pack);
        }
        Ok(Self { packs })
    }

    fn check_names(&self, pack: &Pack) -> Result<()> {
        let others = self.entities().filter(|entity| entity.pack != pack.name);
        let mut tools = BTreeSet::from(["find_tools".to_owned()]);
        for entity in others.chain(pack.entities.values()) {
            for operation in entity.tool_operations() {
                let is_new = tools.insert(format!("{}_{operation}", entity.name));
                ensure!(
                    is_new,
                    "the pack {} is refused: the entity {} or its tool `{operation}` has a name that is taken",
                    pack.name,
                    entity.name
                );
            }
        }
        Ok(())
    }

    /// The built-in roles, with what the packs give them.
    pub fn roles(&self) -> Result<BuiltInRoles> {
        let mut roles = BuiltInRoles::default();
        for pack in self.packs() {
            for (entity, verb) in pack.entities.values().flat_map(|entity| Verb::ALL.map(|verb| (entity, verb))) {
                let named = entity.roles.with(verb).or(pack.roles.with(verb)).unwrap_or_default();
                for role in named.iter().map(String::as_str).chain(["owner", "admin"]) {
                    ensure!(
                        roles.grant(role, entity.permission(verb)),
                        "the pack {} names {role}, which is no built-in role",
                        pack.name
                    );
                }
            }
        }
        Ok(roles)
    }

    pub fn packs(&self) -> impl Iterator<Item = &Pack> {
        self.packs.values()
    }

    pub fn pack(&self, name: &str) -> Option<&Pack> {
        self.packs.get(name)
    }

    pub fn entities(&self) -> impl Iterator<Item = &Entity> {
        self.packs().flat_map(|pack| pack.entities.values())
    }

    pub fn entity(&self, name: &str) -> Option<&Entity> {
        self.packs().find_map(|pack| pack.entities.get(name))
    }
}

fn read_folder(folder: &Path) -> Result<Vec<Pack>> {
    let entries =
        std::fs::read_dir(folder).with_context(|| format!("cannot read packs.folder, {}", folder.display()))?;
    let paths = entries.map(|entry| Ok(entry?.path())).collect::<Result<BTreeSet<_>>>()?;
    let read = |path: &Path| {
        let content = std::fs::read(path)?;
        // However an editor saved it, it is the same pack with the same hash.
        let pack = Pack::parse(&decode(&content).context("it is not text")?.0.replace("\r\n", "\n"))?;
        ensure!(!pack.is_built_in(), "the name {} is that of a built-in pack", pack.name);
        Ok(pack)
    };
    let files = paths.iter().filter(|path| path.extension().is_some_and(|extension| extension == "toml"));
    files.map(|path| read(path).with_context(|| format!("{} is not a valid pack", path.display()))).collect()
}
