// The language and the theme, which this browser remembers.
import { h } from '../core/dom.js';
import { language, t } from '../core/i18n.js';
import { restart } from '../core/router.js';
import { control } from './forms.js';

const theme = () => localStorage.getItem('theme') ?? 'system';

export function applyPreferences() {
  document.documentElement.lang = language();
  document.documentElement.dataset.theme = theme();
}

export function preferences() {
  const languages = control({
    name: 'language',
    label: t('Language'),
    type: 'select',
    value: language(),
    options: [
      ['en', 'English'],
      ['pt-BR', 'Português'],
    ],
  });
  const themes = control({
    name: 'theme',
    label: t('Theme'),
    type: 'select',
    value: theme(),
    options: [
      ['system', t('Auto theme')],
      ['light', t('Light')],
      ['dark', t('Dark')],
    ],
  });
  languages.node.addEventListener('change', () => {
    localStorage.setItem('language', languages.read());
    restart();
  });
  themes.node.addEventListener('change', () => {
    localStorage.setItem('theme', themes.read());
    applyPreferences();
  });
  return h('div.preferences', languages.node, themes.node);
}
