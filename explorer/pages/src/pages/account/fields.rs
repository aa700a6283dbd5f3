//! The fields of a contract or instance, and the pages of their collections.

use axum::extract::{Path, State};
use fastset_protocol::Address;
use fastset_setl::{Content, Description, Engine, Error, FieldState, PageEntry, Type, Value, limits::MAP_DEPTH};

use super::{PREVIEW_ROWS, Subject, describe};
use crate::{
    failure::Failure,
    format::{counted, grouped},
    frame::Page,
    html::{Html, html, join, maybe, nothing, shorten, text},
    names::Names,
    params::{self, PAGE_ITEMS, Params},
    parts::{Column::*, *},
    site::{Site, Work},
};

/// How many of an account's collections show their first entries on its page.
const MAX_PREVIEWS: usize = 8;
/// A longer key does not fit in a link.
const MAX_KEY_CHARS: usize = 600;

/// A field, or an entry nested in it.
#[derive(Clone)]
struct Place {
    account: Address,
    field: String,
    keys: Vec<Value>,
}

impl Place {
    fn within(&self, key: &Value) -> Self {
        Self { keys: self.keys.iter().chain([key]).cloned().collect(), ..self.clone() }
    }

    fn path(&self) -> Option<String> {
        let text_of =
            |key: &Value| Some(start_of(key, MAX_KEY_CHARS)).filter(|(_, is_cut)| !is_cut).map(|(text, _)| text);
        let keys: Vec<_> = self.keys.iter().map(text_of).collect::<Option<_>>()?;
        let names: Vec<_> = (0..keys.len()).map(|depth| format!("key{depth}")).collect();
        let path = format!("{}/fields/{}", account_path(&self.account), self.field);
        Some(params::link(&path, names.iter().zip(&keys).map(|(name, key)| (name.as_str(), key.as_str()))))
    }

    fn entries(
        &self,
        engine: &Engine,
        state: &dyn fastset_setl::State,
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<fastset_setl::Page, Error> {
        engine.field_page(state, &self.account, &self.field, &self.keys, after, limit)
    }
}

/// What a field or entry holds. The link to `whole` shows the rest.
pub(super) fn content(content: &Content, whole: Option<&str>) -> Html {
    match content {
        Content::Value(held) => value(held, whole),
        Content::Collection { size: 0 } => muted("empty"),
        Content::Collection { size } => {
            let count = counted(size, "item");
            whole.map_or_else(|| text(&count), |whole| link(whole, &count))
        }
        Content::Long { start, length_bytes } => {
            join([value(start, whole), muted(format!(" ({} bytes in all)", grouped(length_bytes)))])
        }
    }
}

/// The place in a collection that the request asks for.
pub(super) fn cursor(params: &Params) -> Result<Option<Vec<u8>>, Failure> {
    let decode = |text| {
        const_hex::decode(text).map_err(|cause| Failure::malformed("That is not a page of this list", text, cause))
    };
    params.get("after").map(decode).transpose()
}

pub(super) fn next_page(params: &Params, next: Option<&[u8]>) -> Html {
    pager(params, "after", next.map(const_hex::encode))
}

/// An entry's key and what it holds. A set's member holds nothing.
fn cells(place: &Place, collection: &Type, entry: &PageEntry) -> [Html; 2] {
    let whole = place.within(&entry.key).path();
    let held = (*collection != Type::Set).then(|| content(&entry.content, whole.as_deref()));
    [value(&entry.key, None), maybe(held)]
}

fn field_row(place: &Place, field: &FieldState, preview: Option<&fastset_setl::Page>) -> Html {
    let entries = preview.map(|page| {
        let rows =
            page.entries.iter().map(|entry| join(cells(place, &page.ty, entry).map(|cell| boxed("cell", [cell]))));
        list("entries", rows)
    });
    html! {
        <div><b class="mono">{text(&field.name)}</b> " " <span class="muted mono">{field.ty.to_string()}</span></div>
        <div>{content(&field.content, place.path().as_deref())}</div>
        {maybe(entries)}
    }
}

/// The card of an account's fields, with the first entries of its collections.
pub(super) async fn card_of(subject: &Subject, code: &Description) -> Result<Html, Failure> {
    let place = |field: &FieldState| Place { account: subject.address, field: field.name.clone(), keys: Vec::new() };
    let filled = code.fields.iter().filter(|field| matches!(field.content, Content::Collection { size: 1.. }));
    let places: Vec<_> = filled.take(MAX_PREVIEWS).map(place).collect();
    let read = subject.site.setl(Work::Read, move |engine, state| {
        let preview = |place: &Place| Ok((place.field.clone(), place.entries(engine, state, None, PREVIEW_ROWS)?));
        places.iter().map(preview).collect::<Result<Vec<_>, Error>>()
    });
    let previews = read.await?.map_err(Failure::internal)?;
    let rows = code.fields.iter().map(|field| {
        field_row(&place(field), field, previews.iter().find(|(name, _)| *name == field.name).map(|(_, page)| page))
    });
    let rows = match code.fields.is_empty() {
        true => empty("No fields", text("It keeps no state but its balance.")),
        false => list("lines apart", rows),
    };
    Ok(live("fields", card("Fields", text("as they are now"), rows)))
}

/// A field or entry in full: a page of a collection, or the whole of a long value.
pub(crate) async fn page(
    State(site): State<Site>,
    Path((account, field)): Path<(String, String)>,
    params: Params,
) -> Result<Page, Failure> {
    let account = params::address(&account)?;
    if describe(&site, account).await?.fields.iter().all(|known| known.name != field) {
        return Err(Failure::missing(
            "There is no such field",
            format!("This account has none named “{}”.", shorten(&field, 40)),
        ));
    }
    let keys =
        (0..=MAP_DEPTH).map_while(|depth| params.parse(&format!("key{depth}"), "That is not a SETL value").transpose());
    let place = Place { account, field, keys: keys.collect::<Result<_, _>>()? };
    let (after, wanted) = (cursor(&params)?, place.clone());
    let read = site.setl(Work::Read, move |engine, state| {
        let held = engine.field(state, &wanted.account, &wanted.field, &wanted.keys)?;
        let is_collection = matches!(held, Content::Collection { .. });
        Ok((held, is_collection.then(|| wanted.entries(engine, state, after.as_deref(), PAGE_ITEMS)).transpose()?))
    });
    let (held, entries) =
        read.await?.map_err(|error: Error| Failure::missing("There is no such entry", error.to_string()))?;

    let title = place.keys.iter().fold(place.field.clone(), |title, key| format!("{title}[{}]", start_of(key, 70).0));
    let lead = join([text("A field of "), Names::load(&site.index, vec![account]).await?.link(&account)]);
    Ok(match (held, entries) {
        (Content::Value(whole), _) => whole_text(&title, lead, &whole.to_string()),
        (Content::Long { start, length_bytes }, _) => {
            let words = text(format!(". This is the start of its {} bytes.", grouped(length_bytes)));
            whole_text(&title, join([lead, words]), &start.to_string())
        }
        (Content::Collection { .. }, entries) => {
            let rows = maybe(entries.map(|entries| collection(&place, &entries, &params)));
            let heading = heading_with(nothing(), text(&title), lead, live_button());
            Page::new(title, "/contracts", [heading, live("entries", rows)]).live(Some(account))
        }
    })
}

fn collection(place: &Place, page: &fastset_setl::Page, params: &Params) -> Html {
    let rows = page.entries.iter().map(|entry| cells(place, &page.ty, entry));
    let rows = match page.ty {
        _ if page.entries.is_empty() => empty("Nothing here", text("Entries appear here as they are written.")),
        Type::Set => table([Words("Member")], rows.map(|[member, _]| [member])),
        Type::List => table([Words("Index"), Words("Item")], rows),
        _ => table([Words("Key"), Figure("Value")], rows),
    };
    card(&counted(page.size, "item"), code(page.ty.to_string()), join([rows, next_page(params, page.next.as_deref())]))
}
