//! Bank statements. OFX 1 is SGML whose tags need not close, so both versions are read as a flat list of tags.

use super::draft::Draft;
use super::html;

const TRANSACTION_FIELDS: [(&str, &str); 6] = [
    ("DTPOSTED", "Date"),
    ("TRNTYPE", "Type"),
    ("TRNAMT", "Amount"),
    ("NAME", "Name"),
    ("MEMO", "Memo"),
    ("CHECKNUM", "Number"),
];
const STATEMENT_FIELDS: [(&str, &str); 9] = [
    ("ORG", "Bank"),
    ("CURDEF", "Currency"),
    ("BANKID", "Bank code"),
    ("BRANCHID", "Branch"),
    ("ACCTID", "Account"),
    ("DTSTART", "From"),
    ("DTEND", "To"),
    ("BALAMT", "Balance"),
    ("DTASOF", "As of"),
];

pub fn read(text: &str, draft: &mut Draft) {
    let (mut fields, mut in_transaction) = (Vec::<String>::new(), false);
    for (tag, value) in text.split('<').filter_map(|element| element.split_once('>')) {
        let tag = tag.to_ascii_uppercase();
        if ["STMTTRN", "/STMTTRN", "/BANKTRANLIST", "LEDGERBAL", "AVAILBAL", "STMTRS", "CCSTMTRS"]
            .contains(&tag.as_str())
        {
            draft.paragraph(&std::mem::take(&mut fields).join(" | "));
            in_transaction = tag == "STMTTRN";
            fields.extend((tag == "AVAILBAL").then(|| "Available".to_owned()));
        }
        let known = if in_transaction { TRANSACTION_FIELDS.as_slice() } else { &STATEMENT_FIELDS };
        let Some((_, name)) = known.iter().find(|(known, _)| *known == tag && !value.trim().is_empty()) else {
            continue;
        };
        let value = match value.trim() {
            date if tag.starts_with("DT") && date.is_ascii() && date.len() >= 8 => {
                format!("{}-{}-{}", &date[..4], &date[4..6], &date[6..8])
            }
            amount if tag.ends_with("AMT") && amount.rfind(',') > amount.rfind('.') => {
                amount.replace('.', "").replace(',', ".")
            }
            text if text.contains('&') => html::decode_entities(text),
            text => text.to_owned(),
        };
        fields.push(format!("{name}: {value}"));
    }
    draft.paragraph(&fields.join(" | "));
}
