//! IP addresses. Loopback and unspecified ones name nobody, and stay.

use std::net::{Ipv4Addr, Ipv6Addr};

use super::number::{Edge, Number};
use crate::pii::text::flags;
use crate::pii::{Kind, Span};

pub fn v4(number: &Number<'_>) -> Option<Span> {
    let after = &number.text.raw[number.span.end..];
    let is_bounded = number.left < Edge::Glued && (number.right < Edge::Glued || after.starts_with(['/', '-']));
    let address: Ipv4Addr =
        number.written().parse().ok().filter(|_| is_bounded || number.text.raw[..number.span.start].ends_with('-'))?;
    // `1.2.3.4` and `Chrome/120.0.60.71` are versions, and `1.234.100.200,00` is a sum.
    let is_product =
        number.text.raw[..number.span.start].strip_suffix('/').is_some_and(|name| name.ends_with(char::is_alphabetic));
    let is_plausible = !is_product
        && number.digits.len() > 4
        && !number.cue().is(flags::REFERENCE_CUE)
        && !matches!(after.as_bytes(), [b',', b'0'..=b'9', b'0'..=b'9'] | [b',', b'0'..=b'9', b'0'..=b'9', b' ', ..]);
    let names_a_host = !(address.is_loopback() || address.is_unspecified() || address.octets()[0] == 255);
    (names_a_host && (is_plausible || number.cue().is(flags::IP_CUE))).then(|| number.found(Kind::Ip))
}

pub fn find_v6(text: &str, spans: &mut Vec<Span>) {
    let (bytes, mut floor) = (text.as_bytes(), 0);
    let is_inside = |byte: &&u8| byte.is_ascii_alphanumeric() || matches!(byte, b':' | b'.');
    while let Some(distance) = memchr::memchr(b':', &bytes[floor..]) {
        let colon = floor + distance;
        let start = colon - bytes[floor..colon].iter().rev().take_while(|byte| byte.is_ascii_alphanumeric()).count();
        floor = colon + bytes[colon..].iter().take_while(is_inside).count();
        // `ip:2001:db8::1` starts after its label.
        let start =
            if bytes[start..colon].iter().all(u8::is_ascii_hexdigit) && colon - start <= 4 { start } else { colon + 1 };
        let written = text[start..floor].trim_end_matches('.');
        let written = written.strip_suffix(':').filter(|rest| !rest.ends_with(':')).unwrap_or(written);
        // `a::b` is a path and `[1::2]` a slice.
        let is_substantial =
            written.split(':').any(|group| group.len() == 4) && written.contains(|digit: char| digit.is_ascii_digit());
        if is_substantial && written.parse::<Ipv6Addr>().is_ok_and(|address| !address.to_canonical().is_loopback()) {
            spans.push(Kind::Ip.at(start..start + written.len()));
        }
    }
}
