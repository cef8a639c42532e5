/** @import {Json} from '../../core/types.js' */
import { get, post, put } from '../../core/api.js';
import { number } from '../../core/format.js';
import { t, term } from '../../core/i18n.js';
import { dialog, formDialog } from '../../ui/dialogs.js';
import { form } from '../../ui/forms.js';
import { button, card, notice, remote, toast } from '../../ui/parts.js';

async function previewPurge() {
  const { purged, is_on_hold: isOnHold } = await post('/v1/retention/run', { dry_run: true });
  const due = Object.entries(purged)
    .filter(([, count]) => count > 0)
    .map(([name, count]) => `${term(name)}: ${number(count)}`);
  const title = t('What is due');
  if (!due.length)
    return dialog(
      title,
      notice(
        isOnHold ? 'warn' : 'good',
        isOnHold ? t('A legal hold is stopping retention.') : t('Nothing is past its period.'),
      ),
    );
  return formDialog({
    title,
    lead: due.join(' · '),
    submit: t('Delete it now'),
    danger: true,
    done: t('Deleted.'),
    onSubmit: () => post('/v1/retention/run'),
  });
}

export const retention = () =>
  remote(async () => {
    const { periods, bounds } = await get('/v1/retention');
    const editor = form({
      layout: 'columns',
      fields: Object.entries(periods).map(([name, value]) => {
        const { min, max } = bounds[name];
        return {
          name,
          label: term(name),
          type: 'number',
          value,
          required: true,
          attributes: { min, max },
          hint: t('From {min} to {max}. The default is {default}.', bounds[name]),
        };
      }),
      submit: t('Save'),
      async onSubmit(/** @type {Json} */ values) {
        await put('/v1/retention', { periods: values });
        toast(t('Saved.'));
      },
    });
    return card(
      {
        title: t('Retention periods'),
        lead: t('What is older is deleted every hour, for good.'),
        actions: button(t('See what is due'), previewPurge),
      },
      editor,
    );
  });
