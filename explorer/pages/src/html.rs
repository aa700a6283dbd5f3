//! Markup that has been rendered, and the ways of putting strangers' text into it.
//!
//! Each view is rendered to text where it is made. That erases its type as `into_any` would, but without compiling the
//! browser half of every view, and it lets a view borrow.

use fastset_protocol::text::visible;
use leptos::{prelude::RenderHtml, tachys::html::InertElement};

/// Markup in which all text is already escaped.
pub(crate) type Html = InertElement;

/// Leptos's `view!`, rendered at once.
macro_rules! html {
    ($($view:tt)*) => {{
        #[allow(unused_imports)]
        use ::leptos::prelude::{AriaAttributes, ClassAttribute, CustomAttribute, ElementChild, GlobalAttributes};
        $crate::html::render(::leptos::view! { $($view)* })
    }};
}
pub(crate) use html;

pub(crate) fn render(view: impl RenderHtml) -> Html {
    Html::new(view.to_html())
}

pub(crate) fn nothing() -> Html {
    Html::new("")
}

/// The part, if there is one.
pub(crate) fn maybe(part: Option<Html>) -> Html {
    part.unwrap_or_else(nothing)
}

pub(crate) fn join(parts: impl IntoIterator<Item = Html>) -> Html {
    Html::new(parts.into_iter().map(RenderHtml::to_html).collect::<String>())
}

pub(crate) fn join_with(separator: &str, parts: impl IntoIterator<Item = Html>) -> Html {
    let parts: Vec<_> = parts.into_iter().map(RenderHtml::to_html).collect();
    Html::new(parts.join(&text(separator).to_html()))
}

/// Escaped text, with deceptive characters made visible. Leptos escapes nothing inside a `textarea`, so use this there.
pub(crate) fn text(text: impl AsRef<str>) -> Html {
    match text.as_ref() {
        // Leptos would write a space.
        "" => nothing(),
        text => render(&*visible(text)),
    }
}

/// A whole document. Leptos's markers serve only hydration, and text cannot hold one, as its `<` is escaped.
pub(crate) fn document(page: Html) -> String {
    format!("<!DOCTYPE html>{}", page.to_html().replace("<!>", ""))
}

/// The first `max_chars` characters, and whether there were more.
pub(crate) fn head(text: &str, max_chars: usize) -> (&str, bool) {
    text.char_indices().nth(max_chars).map_or((text, false), |(end, _)| (&text[..end], true))
}

/// The text, cut to `max_chars` with an ellipsis, and safe to show in an attribute or a title.
pub(crate) fn shorten(text: &str, max_chars: usize) -> String {
    let (start, cut) = head(text, max_chars);
    format!("{}{}", visible(start), if cut { "…" } else { "" })
}

/// A stranger's words within a sentence: cut short, and unable to turn the direction of what follows.
pub(crate) fn quoted(words: &str, max_chars: usize) -> Html {
    let words = text(shorten(words, max_chars));
    html! { <bdi>{words}</bdi> }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text_even_in_a_textarea() {
        let hostile = text("</textarea><!><img src=x>\u{202e}");
        let page = document(html! { <textarea>{hostile}</textarea> });
        assert_eq!(page, r"<!DOCTYPE html><textarea>&lt;/textarea&gt;&lt;!&gt;&lt;img src=x&gt;\u{202e}</textarea>");
    }

    #[test]
    fn an_attribute_cannot_be_left() {
        let page = document(html! { <a title={"\"><!>".to_owned()}>{nothing()}</a> });
        assert_eq!(page, r#"<!DOCTYPE html><a title="&quot;&gt;&lt;!&gt;"></a>"#);
    }

    #[test]
    fn long_values_are_cut_between_characters() {
        assert_eq!(shorten("ééé", 2), "éé…");
        assert_eq!(shorten("éé", 2), "éé");
    }
}
