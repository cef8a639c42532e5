/** @import {Json} from '../../core/types.js' */
import { listAll, post } from '../../core/api.js';
import { each, fill, h } from '../../core/dom.js';
import { number } from '../../core/format.js';
import { t, termOptions } from '../../core/i18n.js';
import { can, levelOptions } from '../../core/session.js';
import { form, withoutNulls } from '../../ui/forms.js';
import { badge, empty, notice, remote } from '../../ui/parts.js';
import { passage } from './passage.js';

export const searchTester = () =>
  remote(async () => {
    const roles = can('user.manage') ? await listAll('/v1/roles') : [];
    const results = h(
      'div.stack',
      { 'aria-live': 'polite' },
      empty(
        'search',
        t('See what a question finds'),
        t('Choose a role or a level to check what someone else would get.'),
      ),
    );

    /** @param {Json} values */
    async function onSubmit({ query, mode, role = null, access_level }) {
      const other = withoutNulls({ role, access_level });
      const found = await post('/v1/search', {
        query,
        mode,
        top_k: 10,
        as: Object.keys(other).length ? other : undefined,
      });
      const hits = each(found.data, (hit) =>
        h(
          'div.card',
          passage(
            hit,
            badge(
              'score',
              t('Score {score}', { score: number(hit.score, { minimumFractionDigits: 2, maximumFractionDigits: 2 }) }),
            ),
          ),
        ),
      );
      fill(
        results,
        found.warning && notice('warn', found.warning),
        hits.length
          ? hits
          : empty('search', t('No passage found'), t('No document that this reader may see matches the question.')),
      );
    }

    const search = form({
      layout: 'search-fields',
      fields: [
        { name: 'query', label: t('Question'), type: 'search', required: true },
        roles.length > 0 && {
          name: 'role',
          label: t('As the role'),
          type: 'select',
          blank: t('My own'),
          options: termOptions(roles.map((role) => role.name)),
        },
        { name: 'access_level', label: t('At the level'), type: 'select', blank: t('My own'), options: levelOptions() },
        {
          name: 'mode',
          label: t('Match by'),
          type: 'select',
          value: 'hybrid',
          options: termOptions(['hybrid', 'keywords', 'meaning']),
        },
      ],
      submit: t('Search'),
      onSubmit,
    });
    return [h('section.card', search), results];
  });
