//! The four alerts. Each is raised once for its cause, and is closed when the cause ends.

use std::time::Duration;

use chrono::Days;
use indexmap::IndexMap;
use serde_json::{Value, json};

use crate::audit::Actor;
use crate::error::ApiError;
use crate::records::Records;
use crate::records::record::Record;
use crate::records::work::Work;
use crate::store::{Id, days};

const EXPIRY_WARNING: Days = Days::new(30);
const MAINTENANCE_WARNING: Duration = days(7);
const VERY_LATE: Duration = days(7);
const IN_SERVICE: [&str; 2] = ["available", "in_use"];

/// By cause, the fields of its alert.
type Causes = IndexMap<String, Value>;

impl Records {
    pub(in crate::records) async fn keep_raising_alerts(&self, interval: Duration) {
        loop {
            tokio::time::sleep(interval).await;
            let users = "SELECT tenant_id FROM plugin_installs WHERE plugin = 'equipment' AND enabled";
            let tenants = self.store.across_tenants().query(users).all().await;
            for row in tenants.inspect_err(|error| tracing::warn!("cannot look for alerts: {error}")).iter().flatten() {
                let scanned = async {
                    let Some(db) = self.store.tenant(row.get("tenant_id")?).await? else { return Ok(()) };
                    let mut work = self.begin(&db, Actor::SYSTEM).await?;
                    scan(&mut work).await?;
                    if work.effects.changes.is_empty() { Ok(()) } else { work.commit().await }
                };
                if let Err(error) = scanned.await {
                    tracing::warn!("cannot look for a tenant's alerts: {error}");
                }
            }
        }
    }
}

pub fn resolve(work: &Work<'_>, alert: &mut Record) -> Result<(), ApiError> {
    if !alert["resolved_at"].is_null() {
        return Err(ApiError::conflict("the alert is already resolved"));
    }
    alert.set("resolved_at", work.now);
    alert.set("resolved_by", work.author);
    Ok(())
}

pub async fn scan(work: &mut Work<'_>) -> Result<Value, ApiError> {
    let (mut causes, mut ended) = (of_items(work).await?, 0);
    causes.extend(of_contracts(work).await?);
    causes.reverse();
    for mut alert in work.select("alerts", json!({"cause__null": false, "deleted": "include"})).await? {
        match causes.swap_remove(alert.text("cause")) {
            Some(fields) if alert["resolved_at"].is_null() => {
                ["severity", "message"].into_iter().for_each(|name| alert.set(name, &fields[name]))
            }
            Some(_) => {}
            None => {
                alert.set("cause", Value::Null);
                alert.set_if_empty("resolved_at", work.now);
                ended += 1;
            }
        }
        if !alert.was.is_empty() {
            work.save(&mut alert, "update");
        }
    }
    let raised = causes.len();
    for (cause, mut fields) in causes.into_iter().rev() {
        fields["cause"] = cause.into();
        let mut alert = work.draft("alerts", fields)?;
        work.save(&mut alert, "create");
        work.publish("alert.raised", &alert, json!({"type": alert["type"], "severity": alert["severity"]}));
    }
    Ok(json!({"raised": raised, "ended": ended}))
}

async fn of_items(work: &mut Work<'_>) -> Result<Causes, ApiError> {
    let (now, mut causes) = (work.now, Causes::new());
    let watched = [
        ("epi_expiry", "valid_until", json!(now.date().checked_add_days(EXPIRY_WARNING))),
        ("late_return", "return_due_at", json!(now)),
        ("maintenance_due", "maintenance_due_at", json!(now.after(MAINTENANCE_WARNING))),
    ];
    for (kind, field, limit) in watched {
        for item in work.select("equipments", json!({format!("{field}__lte"): limit})).await? {
            if matches!(item.status(), "lost" | "decommissioned") {
                continue;
            }
            let (tag, day, time) =
                (item.text("asset_tag"), item.text(field).get(..10).unwrap_or_default(), item.time(field));
            let (severity, message) = match kind {
                "epi_expiry" if item.date(field) < Some(now.date()) => ("critical", format!("{tag} expired on {day}.")),
                "epi_expiry" => ("warning", format!("{tag} expires on {day}.")),
                "late_return" if time < Some(now.before(VERY_LATE)) => {
                    ("critical", format!("{tag} was to be returned on {day}."))
                }
                "late_return" => ("warning", format!("{tag} was to be returned on {day}.")),
                _ => (
                    if time < Some(now) { "warning" } else { "info" },
                    format!("{tag} is due for maintenance on {day}."),
                ),
            };
            let location = &item["current_location"];
            let fields = json!({
                "type": kind, "severity": severity, "message": message, "equipment_id": item.id, "contract_id": item["contract_id"],
                "operator_id": (location["type"] == "operator").then(|| &location["ref_id"]),
            });
            causes.insert(format!("{kind} {} {}", item.id, item.text(field)), fields);
        }
    }
    Ok(causes)
}

/// A rule with a post counts what is at that post. One without counts what is the contract's or at any of its posts.
async fn of_contracts(work: &mut Work<'_>) -> Result<Causes, ApiError> {
    let (today, mut causes) = (work.now.date(), Causes::new());
    for contract in work.select("contracts", json!({"status": "active", "start_date__lte": today})).await? {
        let rules = contract["min_equipment_rules"]
            .as_array()
            .filter(|_| contract.date("end_date").is_none_or(|end| end >= today));
        for rule in rules.into_iter().flatten() {
            let mut usable = work.selection(
                "equipments",
                &json!({"equipment_type_id": rule["equipment_type_id"], "status__in": IN_SERVICE}),
            )?;
            let (day, place) = (usable.bind(today.to_string()), rule["post_id"].as_str());
            let at = match place {
                Some(post) => format!("current_location__ref_id = {}", usable.bind(post)),
                None => {
                    let own = usable.bind(contract.id);
                    format!(
                        "(contract_id = {own} OR current_location__ref_id IN (SELECT id FROM records_posts WHERE tenant_id = $1 AND contract_id = {own}))"
                    )
                }
            };
            usable.and(format_args!("(valid_until IS NULL OR valid_until >= {day}) AND {at}"));
            let (count, least) = (work.count(usable).await?, rule["quantity_min"].as_u64().unwrap_or(0));
            let kind = rule["equipment_type_id"].as_str().unwrap_or_default();
            if count < least {
                let name = work.find("equipment_types", Id::from_client(kind)).await?;
                let message = format!(
                    "Contract {} has {count} of {}, and needs {least}.",
                    contract.text("code"),
                    name.as_ref().map_or("", |kind| kind.text("name"))
                );
                let fields = json!({"type": "stock_low", "severity": if count == 0 { "critical" } else { "warning" }, "contract_id": contract.id, "message": message});
                causes.insert(format!("stock_low {} {kind} {}", contract.id, place.unwrap_or("anywhere")), fields);
            }
        }
    }
    Ok(causes)
}
