"""Training and boards from Python."""

from pathlib import Path

import pandas as pd
import pytest
import torch

import otfs_torch as ot
from tests.helpers import simulator


def small():
    source = simulator("zak_sinc", shape=(16, 8))
    return source, ot.estimators.UnrolledSBL(source.link, steps=1, width=4)


def test_train_returns_the_curve_and_a_saved_model_gives_the_same_estimate(tmp_path):
    source, model = small()
    curve = ot.training.train(model, source, 20, batch_size=8, validate_every=5)
    assert curve.step.tolist()[-4:] == [5, 10, 15, 20]
    assert curve.validation_nmse_db.iloc[-1] < curve.validation_nmse_db.iloc[0]
    ot.save_model(model, tmp_path / "m.ckpt")
    frames = source.draw(2)
    seen = frames.observe(10, 15)
    loaded = ot.load_model(tmp_path / "m.ckpt", source.link)
    assert torch.equal(frames.nmse(loaded(seen)), frames.nmse(model(seen)))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_module_runs_in_a_users_trainer_with_its_logger_and_callbacks(tmp_path):
    from lightning import Trainer
    from lightning.pytorch.callbacks import ModelCheckpoint
    from lightning.pytorch.loggers import CSVLogger

    source, model = small()
    best, logger = ModelCheckpoint(tmp_path, monitor="validation_nmse_db"), CSVLogger(tmp_path)
    trainer = Trainer(
        max_steps=4, val_check_interval=2, log_every_n_steps=1, logger=logger, callbacks=[best]
    )
    trainer.fit(ot.training.EstimatorModule(model), ot.training.FrameDataModule(source, 4, 4))
    logged = pd.read_csv(Path(logger.log_dir) / "metrics.csv")
    assert logged.train_loss.count() == 4
    assert float(best.best_model_score) == pytest.approx(logged.validation_nmse_db.min())


def test_a_loaders_workers_give_each_frame_once():
    source, _ = small()
    stream = ot.data.FrameStream(source, batch_size=3, frames=10)
    batches = torch.utils.data.DataLoader(stream, batch_size=None, num_workers=2)
    gains = torch.cat([batch["gain"] for batch in batches])
    assert torch.equal(gains, source.draw(10, split="train").gain)


def test_a_sweep_writes_a_folder_and_goes_on_in_it(tmp_path):
    source, _ = small()
    rows, times = [ot.estimators.Wiener(source.link)], ["estimate_ms", "detect_ms"]
    ot.benchmark.sweep(source, rows, pilot_snr_db=10, frames=4, out=tmp_path)
    grown = ot.benchmark.sweep(source, rows, pilot_snr_db=10, frames=8, out=tmp_path)
    whole = ot.benchmark.sweep(source, rows, pilot_snr_db=10, frames=8)
    pd.testing.assert_frame_equal(grown.drop(columns=times), whole.drop(columns=times), atol=2e-4)
    assert (tmp_path / "report.html").exists()
    other = [ot.estimators.Wiener(source.link, 1, 1)]
    with pytest.raises(ValueError, match="delay_oversampling=None, not 1"):
        ot.benchmark.sweep(source, other, pilot_snr_db=10, frames=8, out=tmp_path)
