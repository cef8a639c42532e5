//! A saved message: its headers, its body and the attachments that can be read.

use mail_parser::{Address, Message, MessageParser, MimeHeaders, PartType};

use super::child::Limits;
use super::draft::Draft;
use super::{ExtractError, Format, html, text};

pub fn read(content: &[u8], limits: &Limits, draft: &mut Draft) -> Result<(), ExtractError> {
    // An editor may have saved it again, in an encoding or with line ends that its headers do not describe.
    let claims_utf8 = content.windows(5).any(|word| word.eq_ignore_ascii_case(b"utf-8"));
    let is_resaved = encoding_rs::Encoding::for_bom(content).is_some()
        || content.iter().take(4).any(|&byte| byte == 0)
        || !content.contains(&b'\n')
        || (claims_utf8 && std::str::from_utf8(content).is_err());
    let resaved = is_resaved.then(|| text::decode(content)).flatten().map(|(decoded, _)| text::clean(&decoded));
    let content = resaved.as_ref().map_or(content, String::as_bytes);
    let message = MessageParser::new()
        .parse(content.trim_ascii_start())
        .ok_or_else(|| ExtractError::corrupt("its headers do not parse"))?;
    let is_encrypted = message
        .content_type()
        .and_then(|kind| kind.subtype())
        .is_some_and(|subtype| subtype == "encrypted" || subtype.ends_with("pkcs7-mime"));
    if is_encrypted {
        return Err(ExtractError::Encrypted);
    }
    write_message(&message, limits, draft);
    Ok(())
}

fn write_message(message: &Message<'_>, limits: &Limits, draft: &mut Draft) {
    let people = |address: Option<&Address<'_>>| {
        let each = address?
            .iter()
            .map(|person| [person.name(), person.address()].into_iter().flatten().collect::<Vec<_>>().join(" "));
        Some(each.collect::<Vec<_>>().join(", "))
    };
    let headers = [
        ("From", people(message.from())),
        ("To", people(message.to())),
        ("Cc", people(message.cc())),
        ("Date", message.date().map(|date| date.to_rfc3339())),
    ];
    draft.heading(0, message.subject().unwrap_or_default());
    draft.paragraph(
        &headers.into_iter().filter_map(|(name, value)| Some(format!("{name}: {}\n", value?))).collect::<String>(),
    );
    // Where there is a choice, HTML keeps the tables.
    for part in message.html_bodies() {
        match &part.body {
            PartType::Html(page) => html::read(page, draft),
            PartType::Text(body) => draft.paragraph(body),
            _ => {}
        }
    }
    for attachment in message.attachments() {
        let name = attachment.attachment_name().unwrap_or("an attachment");
        if let Some(forwarded) = attachment.message() {
            write_message(forwarded, limits, draft);
            continue;
        }
        match Format::of(name, attachment.contents())
            .and_then(|format| super::read(format, attachment.contents(), limits))
        {
            Ok(read) => {
                draft.label(1, name);
                draft.adopt(read.sections, &read.text);
            }
            // Logos in a signature.
            Err(_) if attachment.content_id().is_some() => {}
            Err(error) => draft.warnings.push(format!("{name} was left out: {error}")),
        }
    }
}
