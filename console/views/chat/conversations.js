import { get, remove } from '../../core/api.js';
import { each, h } from '../../core/dom.js';
import { t } from '../../core/i18n.js';
import { go } from '../../core/router.js';
import { formDialog } from '../../ui/dialogs.js';
import { button, remote } from '../../ui/parts.js';

/** @param {() => string | undefined} current */
export function conversationList(current) {
  let limit = 50;
  return remote(async (reload) => {
    const page = await get('/v1/conversations', { order: 'desc', limit });
    const items = each(page.data, ({ id, title }) => {
      const name = title ?? t('Untitled');
      const confirm = () =>
        formDialog({
          title: t('Delete this conversation?'),
          lead: name,
          submit: t('Delete'),
          danger: true,
          onSubmit: () => remove(`/v1/conversations/${id}`).then(() => (id === current() ? go('chat') : reload())),
        });
      return h(
        'li',
        h('a', { href: `#/chat/${id}`, title: name, 'aria-current': id === current() && 'page' }, name),
        button(t('Delete “{name}”', { name }), confirm, { kind: 'quiet', icon: 'trash', iconOnly: true }),
      );
    });
    const more = () => {
      limit = Math.min(limit * 3, 1000);
      return reload();
    };
    return [
      button(t('New conversation'), () => go('chat'), { icon: 'plus' }),
      items.length ? h('ul.conversations', items) : h('small.muted', t('Your conversations will appear here.')),
      page.has_more && limit < 1000 && button(t('Show more'), more, { kind: 'quiet' }),
    ];
  });
}
