make run     # python train.py +exp=zak_hybrid: train a model and rank it, in about four minutes
make test    # ruff, mypy, import-linter and pytest
pip install .
otfs-evaluate --help
otfs-evaluate +exp=zak_hybrid "estimators=[hybrid,newton,crlb]" frames=64 out=runs/first
python datasets/generate.py +exp=zak_hybrid frames=10000 file=frames.h5
python datasets/generate.py +exp=zak_hybrid with_training=true file=all.h5
python train.py +exp=zak_hybrid dataset=all.h5
otfs-evaluate --multirun +exp=zak_hybrid frames=8192 pieces=4 "piece=range(4)" workers=1 \
    hydra/launcher=joblib out=runs/split
otfs-evaluate --multirun +exp=squint grid.delay_bins=128,512,2048 \
    hydra/launcher=submitit_slurm hydra.launcher.timeout_min=120 out=runs/sizes
otfs-report runs/split --out runs/merged
make reproduce FIGURE=zak_11 FRAMES=4096
otfs-train +exp=zak_hybrid model=unrolled_mmle out=runs/mine
otfs-evaluate +exp=zak_hybrid "checkpoints=[runs/mine/model.ckpt]"
otfs-train +exp=zak_hybrid model.delay_oversampling=6 model.doppler_oversampling=4 model.steps=3 \
    training.steps=2000 "training.pilot_snr_db=[-4,14]"
otfs-evaluate +exp=zak_hybrid estimators.mine._target_=my_file.MyEstimator
otfs-train +exp=zak_hybrid model._target_=my_file.MyNetwork
otfs-evaluate +exp=zak_hybrid model._target_=my_file.MyNetwork "checkpoints=[DIR/model.ckpt]"
otfs-generate +exp=zak_hybrid transmit=send.sigmf-meta frames=4
otfs-estimate +exp=zak_hybrid recording=heard.sigmf-meta out=runs/heard
