use aws_lc_rs::hmac;
use futures_util::future::join_all;
use reqwest::Method;

use crate::support::people::*;
use crate::support::smtp::Mailbox;
use crate::support::*;

const ANA: &str = "ana@farol.example";

async fn with_ana(builder: Builder) -> (TestApp, Tenant, User) {
    let app = builder.start().await;
    let tenant = app.tenant().await;
    let ana = app.member(&tenant, ANA, "Ana").await;
    (app, tenant, ana)
}

/// RFC 6238, as an authenticator works it out.
fn totp(secret: &Value, steps_ahead: i64) -> String {
    let bits: String = text(secret)
        .chars()
        .map(|letter| format!("{:05b}", "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567".find(letter).unwrap()))
        .collect();
    let key = Vec::from_iter((0..bits.len() / 8).map(|at| u8::from_str_radix(&bits[at * 8..][..8], 2).unwrap()));
    let step = chrono::Utc::now().timestamp() / 30 + steps_ahead;
    let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, &key), &step.to_be_bytes());
    let at = usize::from(tag.as_ref()[19] & 15);
    format!("{:06}", (u32::from_be_bytes(tag.as_ref()[at..at + 4].try_into().unwrap()) & 0x7fff_ffff) % 1_000_000)
}

#[tokio::test]
async fn a_refresh_token_works_once_and_its_reuse_ends_its_session_alone() {
    let (app, tenant, ana) = with_ana(TestApp::builder()).await;
    let decomposed = "tre\u{302}s o\u{302}nibus azuis 41";
    let (first, other) = (
        app.log_in("Ana@Farol.example", json!({})).await.ok(),
        app.log_in(ANA, json!({"password": decomposed})).await.ok(),
    );
    assert_has(
        &app.session(&first).get("/v1/me").await.ok(),
        json!({"user_id": ana.id, "email": ANA, "role": "viewer"}),
    );
    app.session(&first).ask("gpt-4o", "hi").await.ok();
    assert_eq!(tenant.only_usage_event().await["user_id"], ana.id);
    app.user(text(&first["refresh_token"])).get("/v1/me").await.refused(401, "invalid_api_key", "not valid");

    let second = app.refresh(&first).await.ok();
    app.session(&second).get("/v1/me").await.ok();
    app.refresh(&first).await.refused(401, "invalid_token", "ended");

    app.session(&second).get("/v1/me").await.refused(401, "invalid_token", "ended");
    app.refresh(&second).await.refused(401, "invalid_token", "ended");
    let racers = join_all((0..5).map(|_| app.refresh(&other))).await;
    assert_eq!(racers.iter().filter(|reply| reply.status == 200).count(), 1);
    let trail = tenant.list(&format!("/v1/audit?user_id={}", text(&ana.id))).await;
    let actions = "auth.password_set auth.login auth.login chat.completion auth.refresh_reused auth.refresh_reused";
    assert_eq!(column(&trail, "action"), json!(Vec::from_iter(actions.split(' '))));
    assert_has(&trail[3], json!({"actor_type": "user", "session_id": first["session_id"], "ip": "127.0.0.1"}));
}

#[tokio::test]
async fn sessions_are_listed_and_end_by_logout_revocation_deactivation_suspension_and_time() {
    let (mut app, tenant, ana) = with_ana(TestApp::builder()).await;
    let mut all = Vec::new();
    for _ in 0..5 {
        all.push(app.log_in(ANA, json!({})).await.ok());
        app.session(all.last().unwrap()).get("/v1/me").await.ok();
    }
    let path = |tokens: &Value| format!("/v1/sessions/{}", text(&tokens["session_id"]));
    assert_eq!(
        column(&app.session(&all[1]).list("/v1/sessions").await, "is_current"),
        json!([false, true, false, false, false])
    );
    tenant.add_user("viewer", "public").await.delete(&path(&all[0])).await.refused(404, "not_found", "session");
    app.stranger().post("/auth/logout", json!({"refresh_token": all[0]["refresh_token"]})).await.ok();
    app.session(&all[4]).delete(&path(&all[1])).await.ok();
    tenant.delete(&path(&all[2])).await.ok();
    for ended in &all[..3] {
        app.session(ended).get("/v1/me").await.refused(401, "invalid_token", "ended");
        app.refresh(ended).await.refused(401, "invalid_token", "ended");
    }
    assert_eq!(tenant.list(&format!("/v1/sessions?user_id={}", text(&ana.id))).await.len(), 2);

    let set_status =
        async |status| app.root().patch(&format!("/admin/tenants/{}", tenant.id), json!({"status": status})).await.ok();
    set_status("suspended").await;
    for reply in
        [app.session(&all[3]).get("/v1/me").await, app.refresh(&all[3]).await, app.log_in(ANA, json!({})).await]
    {
        reply.refused(403, "tenant_suspended", "suspended");
    }
    set_status("active").await;

    app.move_clock(6.0).await;
    app.session(&all[3]).get("/v1/me").await.refused(401, "token_expired", "expired");
    let renewed = app.refresh(&all[3]).await.ok();
    app.move_clock(8.0).await;
    app.refresh(&all[4]).await.refused(401, "invalid_token", "ended");
    let renewed = app.session(&app.refresh(&renewed).await.ok());
    renewed.get("/v1/me").await.ok();
    tenant.patch(&ana.path(), json!({"status": "inactive"})).await.ok();
    app.log_in(ANA, json!({})).await.refused(401, "invalid_api_key", "inactive");
    tenant.patch(&ana.path(), json!({"status": "active"})).await.ok();
    renewed.get("/v1/me").await.refused(401, "invalid_token", "ended");
}

#[tokio::test]
async fn guessing_is_throttled_and_no_reply_tells_whether_an_address_exists() {
    let mailbox = Mailbox::open().await;
    let config = mailbox.as_config() + "server.trusted_proxies = ['127.0.0.0/8']";
    let (mut app, tenant, _) = with_ana(TestApp::builder().config(&config)).await;
    let mut seen = Vec::new();
    for email in [ANA, "nobody@farol.example", "owner@farol.example"] {
        let guesses = join_all((0..14).map(|_| app.log_in(email, json!({"password": "a wrong guess"})))).await;
        let mut replies = Vec::from_iter(guesses.into_iter().map(|reply| (reply.status, reply.body)));
        replies.sort();
        assert_eq!(replies.iter().position(|(status, _)| *status == 429), Some(10));
        for _ in 0..4 {
            let reply = app.stranger().post("/auth/password/forgot", json!({"email": email})).await;
            replies.push((reply.status, reply.body));
        }
        seen.push(replies);
    }
    assert!(seen[0] == seen[1] && seen[1] == seen[2] && seen[0][17].0 == 429, "{seen:?}");
    let blocked = app.log_in(ANA, json!({})).await;
    blocked.refused(429, "too_many_tries", "wait");
    assert!(blocked.header("retry-after").is_some());
    assert_eq!(tenant.list("/v1/audit?action=auth.login_failed").await.len(), 10);

    let elsewhere =
        app.stranger().request(Method::POST, "/auth/login").header("x-forwarded-for", "192.0.2.1, 203.0.113.9");
    let tokens = Reply::of(elsewhere.json(&json!({"email": ANA, "password": PASSWORD}))).await.ok();
    assert_eq!(app.session(&tokens).list("/v1/sessions").await[0]["ip"], "203.0.113.9");
    app.move_clock(0.02).await;
    app.log_in(ANA, json!({})).await.ok();
}

#[tokio::test]
async fn an_invitation_and_a_reset_link_come_by_mail_and_work_once_and_in_time() {
    let mailbox = Mailbox::open().await;
    let mut app = TestApp::builder().config(&mailbox.as_config()).start().await;
    let tenant = app.tenant().await;
    let ana = format!("/v1/users/{}", tenant.post("/v1/users", json!({"email": ANA, "role": "viewer"})).await.id());
    assert_eq!(tenant.post(&format!("{ana}/invitation"), json!({})).await.ok()["is_mailed"], true);
    let invitation = mailbox.link(ANA, "invited to Farol").await;
    for (weak, cause) in [("short", "12 to 256"), ("aaaaaaaaaaaaaaaa", "easy"), (ANA, "easy")] {
        app.choose_password(&invitation, weak).await.refused(400, "invalid_request", cause);
    }
    app.choose_password(&invitation, PASSWORD).await.ok();
    app.choose_password(&invitation, PASSWORD).await.refused(400, "invalid_link", "used");
    let old = app.session(&app.log_in(ANA, json!({})).await.ok());

    app.stranger().post("/auth/password/forgot", json!({"email": ANA})).await.ok();
    app.choose_password(&mailbox.link(ANA, "new password").await, "another long phrase").await.ok();
    old.get("/v1/me").await.refused(401, "invalid_token", "ended");
    app.log_in(ANA, json!({})).await.refused(401, "invalid_credentials", "wrong");
    let [here, there] = [(); 2].map(|()| app.log_in(ANA, json!({"password": "another long phrase"})));
    let [here, there] = [here.await, there.await].map(|reply| app.session(&reply.ok()));
    here.put("/v1/me/password", json!({"password": "x", "new_password": PASSWORD})).await.refused(
        403,
        "invalid_credentials",
        "wrong",
    );
    here.put("/v1/me/password", json!({"password": "another long phrase", "new_password": PASSWORD})).await.ok();
    assert_eq!([here.get("/v1/me").await.status, there.get("/v1/me").await.status], [200, 401]);

    app.stranger().post("/auth/password/forgot", json!({"email": ANA})).await.ok();
    let late = mailbox.link(ANA, "new password").await;
    app.move_clock(0.05).await;
    app.choose_password(&late, "another long phrase").await.refused(400, "invalid_link", "expired");
    assert_eq!(tenant.patch(&ana, json!({"email": "bia@farol.example"})).await.ok()["has_password"], false);
    for email in [ANA, "bia@farol.example"] {
        app.log_in(email, json!({})).await.refused(401, "invalid_credentials", "wrong");
    }
    let admin = tenant.add_user("admin", "confidential").await;
    admin.post(&format!("{}/invitation", tenant.path()), json!({})).await.refused(403, "permission_denied", "owner");
    assert!(!app.leaks(&late).await && !app.leaks("$argon2id").await);
}

#[tokio::test]
async fn the_second_factor_takes_each_code_once_and_outlasts_a_new_password() {
    let (app, tenant, ana) = with_ana(TestApp::builder()).await;
    let session = app.session(&app.log_in(ANA, json!({})).await.ok());
    session.post("/v1/me/mfa", json!({"password": "x"})).await.refused(403, "invalid_credentials", "wrong");
    let enrolled = session.post("/v1/me/mfa", json!({"password": PASSWORD})).await.ok();
    let secret = &enrolled["secret"];
    assert!(text(&enrolled["otpauth_url"]).starts_with("otpauth://totp/Portaria:ana%40farol.example?secret="));
    app.log_in(ANA, json!({"tenant_id": tenant.id})).await.ok();
    let (first, next) = (totp(secret, 0), totp(secret, 1));
    let codes = session.post("/v1/me/mfa/confirm", json!({"code": first})).await.ok()["recovery_codes"].clone();

    let invitation = tenant.post(&format!("{}/invitation", ana.path()), json!({})).await.ok();
    app.choose_password(text(&invitation["token"]), PASSWORD).await.ok();
    app.log_in(ANA, json!({})).await.refused(401, "mfa_required", "code");
    app.log_in(ANA, json!({"password": "a wrong guess", "code": next})).await.refused(
        401,
        "invalid_credentials",
        "wrong",
    );
    for code in [next, text(&codes[3]).to_uppercase()] {
        let mut twice =
            join_all([(); 2].map(|()| app.log_in(ANA, json!({"code": code, "tenant_id": tenant.id})))).await;
        twice.sort_by_key(|reply| reply.status);
        twice[0].ok();
        twice[1].refused(403, "invalid_code", "used");
    }
    for code in [first, totp(secret, 5), "nonsense".into()] {
        app.log_in(ANA, json!({"code": code})).await.refused(403, "invalid_code", "wrong");
    }
    app.log_in(ANA, json!({"code": codes[0]})).await.refused(429, "too_many_tries", "wait");
    assert!(!app.leaks(text(secret)).await && !app.leaks(text(&codes[0])).await);
    tenant.delete(&format!("{}/mfa", ana.path())).await.ok();
    app.log_in(ANA, json!({"tenant_id": tenant.id})).await.ok();
}

#[tokio::test]
async fn one_address_in_two_tenants_is_two_accounts_also_after_the_master_key_changes() {
    let (mut app, first, _) = with_ana(TestApp::builder()).await;
    let second = app.tenant().await;
    let twin = app.member(&second, ANA, "Ana").await;
    app.stop();
    app.run(&["rotate-master-key"]).await.unwrap();
    app.launch().await;

    app.log_in(ANA, json!({})).await.refused(409, "tenant_required", &first.id);
    assert_eq!(app.log_in(ANA, json!({"tenant_id": second.id})).await.ok()["user_id"], twin.id);
    twin.put("/v1/me/password", json!({"password": PASSWORD, "new_password": "another long phrase"})).await.ok();
    assert_eq!(app.log_in(ANA, json!({})).await.ok()["tenant_id"], first.id);
    // An account of one's own must not pay for guesses at the other.
    let guesses = join_all((0..12).map(|_| app.log_in(ANA, json!({})))).await;
    assert_eq!(guesses.iter().filter(|reply| reply.status == 200).count(), 8);
    app.stranger().post("/auth/password/forgot", json!({"email": ANA})).await.refused(403, "not_enabled", "invitation");
    app.stranger().post("/auth/sign-up", json!({"email": ANA})).await.refused(403, "not_enabled", "sign-ups");
}

#[tokio::test]
async fn signing_up_proves_the_address_records_consent_and_starts_on_the_plan() {
    let mailbox = Mailbox::open().await;
    let app = TestApp::builder().config(&(mailbox.as_config() + "sign_in.sign_up_plan = 'free'")).start().await;
    app.root().post("/admin/plans", json!({"name": "free", "limits": {"tokens_per_month": 0}})).await.ok();
    app.stranger().post("/auth/sign-up", json!({"email": ANA, "name": "Ana"})).await.ok();
    let body = json!({"token": mailbox.link(ANA, "create your account").await, "password": PASSWORD, "consent": true});
    let confirm = async |more| app.stranger().post("/auth/sign-up/confirm", with(body.clone(), more)).await;
    confirm(json!({"consent": false})).await.refused(400, "invalid_request", "consent");
    confirm(json!({"token": "AAAA"})).await.refused(400, "invalid_link", "not valid");
    assert_eq!(app.root().list("/admin/tenants").await.len(), 1);

    let racers = join_all((0..3).map(|_| confirm(json!({})))).await;

    assert_eq!([200, 409].map(|status| racers.iter().filter(|reply| reply.status == status).count()), [1, 2]);
    let ana = app.session(&app.log_in(ANA, json!({})).await.ok());
    let own = ana.get("/v1/tenant").await.ok();
    assert_has(&own, json!({"type": "consumer", "legal_basis": "consent", "legal_basis_at": own["created_at"]}));
    ana.ask("gpt-4o", "hi").await.refused(429, "insufficient_quota", "used up");
    ana.post("/v1/users", json!({"email": "b@farol.example", "role": "viewer"}))
        .await
        .refused(409, "conflict", "one user");

    let (own, moved) = (format!("/v1/users/{}", text(&ana.get("/v1/me").await.ok()["user_id"])), "bia@farol.example");
    ana.patch(&own, json!({"email": moved})).await.refused(409, "conflict", "/v1/me/email");
    ana.post(&format!("{own}/invitation"), json!({})).await.refused(403, "permission_denied", "old one");
    ana.delete(&format!("{own}/mfa")).await.refused(403, "permission_denied", "a code");
    assert_eq!(
        ana.put("/v1/me/email", json!({"email": moved, "password": PASSWORD})).await.ok(),
        json!({"is_mailed": true})
    );
    app.choose_password(&mailbox.link(moved, "password").await, PASSWORD).await.ok();
    assert_eq!([app.log_in(moved, json!({})).await.status, confirm(json!({})).await.status], [200, 409]);
}
