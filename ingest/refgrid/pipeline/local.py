"""Weighs files into the ledger on this machine's cores."""

from collections.abc import Sequence
from contextlib import ExitStack, closing, nullcontext
from functools import cache
from itertools import groupby

from refgrid.core.progress import Progress
from refgrid.pipeline.batch import Batch
from refgrid.pipeline.request import Contents, Request, describe, tile_rows
from refgrid.pipeline.weighing import Tally, Weighing
from refgrid.pipeline.workers import Workers
from refgrid.read.open import open_source
from refgrid.read.source import Source
from refgrid.store.ledger import entries as ledger
from refgrid.store.ledger.fold import Fold
from refgrid.store.ledger.scenes import NewScene
from refgrid.store.server.connection import Connection


class LocalStager:
    """With `fold_early`, a file's only image is counted at once, and not left staged."""

    def __init__(
        self,
        connection: Connection,
        batch: Batch,
        request: Request,
        progress: Progress,
        fold_early: bool,
    ) -> None:
        self._connection, self._batch, self._request = connection, batch, request
        self._progress, self._fold_early = progress, fold_early
        self._workers = Workers(request.options.workers)

    def close(self) -> None:
        self._workers.close()

    def stage(self, location: str, label: str, staged: list[NewScene]) -> None:
        """Weigh a file. Its scenes join `staged` as soon as they have ledger entries."""
        request = self._request
        with ExitStack() as open_files:

            @cache
            def opened(bands: tuple[str, ...]) -> Source:
                return open_files.enter_context(open_source(location, bands, request.options))

            contents = Contents.of(opened(request.bands))
            work = list(request.wanted(location, contents, self._batch.is_wanted))
            weighing = None
            for number, wanted in enumerate(work):
                scenes, image = wanted.scenes, opened(wanted.bands).images[wanted.image]
                weighing = request.weighing(image, scenes, weighing)
                for scene in scenes:
                    scene.id = ledger.new_entry(self._connection, scene.layer)
                    staged.append(scene)
                # A lone scene's cells are written while it is weighed. Several are merged first.
                early = self._fold_early and len(work) == 1
                with self._batch.early_fold(scenes) if early else nullcontext() as fold:
                    tallies = self._weigh(weighing, scenes, fold, label, (number, len(work)))
                    describe(wanted, weighing, tallies, quiet=number > 0)
                if fold:
                    staged.clear()

    def _weigh(
        self,
        weighing: Weighing,
        scenes: Sequence[NewScene],
        fold: Fold | None,
        label: str,
        position: tuple[int, int],
    ) -> list[Tally]:
        """`position` is the image's number in the file, and of how many."""
        parts = len(weighing.parts)
        tallies = [Tally() for _ in scenes]
        with closing(self._workers.weigh(weighing, tallies)) as results:
            for part, tiles in enumerate(results):
                if fold:
                    for band, group in groupby(tiles, lambda tile: tile[0].band):
                        places = [((slot.period, slot.tile), sums) for slot, sums in group]
                        fold.add_early(scenes[band].layer, places)
                if tiles:
                    ledger.write_tiles(self._connection, tile_rows(scenes, part, tiles))
                self._progress(label, position[0] * parts + part + 1, position[1] * parts)
        return tallies
