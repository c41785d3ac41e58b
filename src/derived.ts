export { memo } from './derived/memo.ts';
export { memoList } from './derived/memo-list.ts';
export type { Dependency, Memo, MemoList, MemoListOptions, MemoOptions, PageOptions } from './derived/types.ts';
