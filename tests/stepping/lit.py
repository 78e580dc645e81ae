"""LightningModules as people write them."""

import lightning
import torch
import torchmetrics
import torchvision
from torch.optim import lr_scheduler

from tests.stepping import nets


class Plain(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.body = nets.build()

    def training_step(self, batch, index):
        return nets.classify(self.body, batch)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.01, eps=1e-3)


class Warmed(Plain):
    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        config = {"scheduler": nets.warm_up(optimizer), "interval": "step"}
        return {"optimizer": optimizer, "lr_scheduler": config}


class Grouped(Plain):
    """Its first layer is in no group."""

    def optimizer(self):
        optimizer = torch.optim.AdamW([{"params": self.body[4].parameters(), "lr": 0.05}], lr=0.01, eps=1e-3)
        optimizer.add_param_group({"params": self.body[2].parameters(), "weight_decay": 0.5})
        return optimizer

    def scheduler(self, optimizer):
        return lr_scheduler.LambdaLR(optimizer, [lambda epoch: 0.5**epoch, lambda epoch: 1 + epoch])

    def configure_optimizers(self):
        optimizer = self.optimizer()
        return [optimizer], [self.scheduler(optimizer)]


class Fitted(Plain):
    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        cycle = lr_scheduler.OneCycleLR(optimizer, 0.1, total_steps=self.trainer.estimated_stepping_batches)
        return [optimizer], [{"scheduler": cycle, "interval": "step"}]


class EverySecondEpoch(Plain):
    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        falling = lr_scheduler.LinearLR(optimizer, 1, 0, self.trainer.max_epochs)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": falling, "frequency": 2}}


class Logs(Plain):
    def __init__(self):
        super().__init__()
        self.losses, self.best, self.accuracy = [], 9.0, torchmetrics.Accuracy("multiclass", num_classes=3)

    def transfer_batch_to_device(self, batch, device, loader):
        return batch[0].to(device) * 4, batch[1].to(device)

    def on_after_batch_transfer(self, batch, loader):
        return batch[0] / 2, batch[1]

    def on_validation_epoch_end(self):
        import pandas as pd

        table = pd.DataFrame({"loss": self.losses})
        table["twice"] = table["loss"].apply(lambda loss: 2 * loss)
        table.to_csv("validation.csv")

    def on_validation_end(self):
        pictures = self(torch.zeros(1, 6)).cpu()
        pictures.clamp_(0, 1)
        torchvision.utils.save_image(pictures, f"{self.current_epoch}.png")

    def training_step(self, batch, index):
        loss = super().training_step(batch, index)
        self.losses.append(loss.detach())
        self.log("epoch", float(self.current_epoch))
        if self.global_step % 100 == 0:
            self.logger.experiment.add_scalar("loss", loss, self.global_step)
        optimizer = self.optimizers()
        rate = optimizer.param_groups[0]["lr"]
        self.log_dict({"rate": rate, "scheduled": float(self.trainer.optimizers[0].param_groups[0]["lr"])})
        return loss

    def on_before_optimizer_step(self, optimizer):
        norms = {}
        for name, parameter in self.named_parameters():
            norms[name] = parameter.grad.norm()
        self.log_dict(norms)

    def on_train_epoch_end(self):
        self.best = min(self.best, torch.stack(self.losses).mean())
        self.log("accuracy", self.accuracy.compute())
        self.eval()
        print(self.current_epoch, self.body(torch.zeros(1, 6)))
        self.train()
        self.losses.clear()
        self.accuracy.reset()

    def configure_callbacks(self):
        return lightning.pytorch.callbacks.LearningRateMonitor()


def shrink(module):
    for parameter in module.parameters():
        parameter.data.mul_(0.9)


class Shrinks(Plain):
    def on_train_batch_end(self, *_):
        shrink(self)


class UnfreezesLater(Plain):
    def on_train_epoch_start(self):
        if self.current_epoch == 5:
            for parameter in self.parameters():
                parameter.requires_grad = True


class Cools(Plain):
    temperature = 1.0

    def training_step(self, batch, index):
        return super().training_step(batch, index) / self.temperature

    def on_train_epoch_end(self):
        self.temperature *= 0.9


class Anneals(Plain):
    def weight(self):
        share = self.global_step / 100
        self.log("share", share)
        return min(1, share)

    def training_step(self, batch, index):
        return self.weight() * super().training_step(batch, index)


class Sharpens(Plain):
    def training_step(self, batch, index):
        self.logit_scale.fill_(1 + self.current_epoch)
        return super().training_step(batch, index)


class ClampsAfterValidation(Plain):
    def on_validation_end(self):
        weight = torch.flatten(self.body[0].weight.detach())
        weight[0] = 0


class TunesAfterValidation(Plain):
    def on_validation_end(self):
        loss = self(torch.zeros(1, 6)).sum()
        loss.backward()


class StepsItself(Plain):
    def optimizer_step(self, epoch, index, optimizer, closure):
        optimizer.step(closure)


class Manual(Plain):
    automatic_optimization = False


class Averages(Plain):
    def configure_callbacks(self):
        return [lightning.pytorch.callbacks.StochasticWeightAveraging(0.1)]


class TwoOptimizers(Plain):
    def configure_optimizers(self):
        return [torch.optim.Adam(self.body[index].parameters()) for index in (0, 2)]


class OwnOptimizer(Plain):
    def configure_optimizers(self):
        return type("Lion", (torch.optim.SGD,), {})(self.parameters(), 0.1)


class AsksForItsLoader(Plain):
    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1 / len(self.trainer.datamodule.train_dataloader()))


class FollowsItsError(Plain):
    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        return {"optimizer": optimizer, "lr_scheduler": lr_scheduler.ReduceLROnPlateau(optimizer), "monitor": "val_mae"}
