import { existsSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';

const anchorsOf = (page) =>
  Array.from(readFileSync(page, 'utf8').matchAll(/^#+ (.*)$/gm), ([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );

/** A message for each relative link of a Markdown page whose file or heading does not exist. */
export function deadLinks(page) {
  const links = [...readFileSync(page, 'utf8').matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]+))?\)/g)];
  return links.flatMap(([, file, anchor]) => {
    const target = file ? join(dirname(page), file) : page;
    const found = existsSync(target) && (!anchor || anchorsOf(target).includes(anchor));
    return found ? [] : `${page}: the link to ${file}${anchor ? `#${anchor}` : ''} leads nowhere`;
  });
}
