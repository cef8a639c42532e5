//! What the settings' types cannot say.

use super::Config;

/// The key and what was expected of it.
pub fn first_broken(Config { rag, billing, server, sign_in, .. }: &Config) -> Option<&'static str> {
    let rules = [
        ((1..=100).contains(&rag.top_k), "rag.top_k: expected a whole number from 1 to 100"),
        (
            billing.currency.len() == 3 && billing.currency.bytes().all(|byte| byte.is_ascii_uppercase()),
            "billing.currency: expected a code such as USD",
        ),
        (
            billing.warn_at_percent.iter().all(|percent| (1..=100).contains(percent)),
            "billing.warn_at_percent: expected whole numbers from 1 to 100",
        ),
        (
            server.proxy_networks().all(|network| network.is_some()),
            "server.trusted_proxies: expected IP addresses, or networks as ADDRESS/BITS",
        ),
        (
            sign_in.sign_up_plan.is_none() || sign_in.mail.is_some(),
            "sign_in.sign_up_plan: expected sign_in.mail to be set too",
        ),
    ];
    rules.into_iter().find(|(holds, _)| !holds).map(|(_, rule)| rule)
}
